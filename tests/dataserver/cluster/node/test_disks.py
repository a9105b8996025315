"""A node whose disk fails writes, fills up or flips a bit."""

import asyncio
from random import Random

import plyvel
import pytest

from microfuge.core.errors import OutcomeUnknown, StoreError
from microfuge.core.metrics import Metric
from microfuge.core.record import Record
from microfuge.dataserver.cluster.replication.storage import MARK
from microfuge.dataserver.cluster.state import partition_of
from microfuge.dataserver.storage import engine, leveldb
from tests.dataserver.cluster.replication.test_failures import NUMBER, replicas_of_k
from tests.dataserver.cluster.replication.test_replication import KEYS, fill, held
from tests.support import disks
from tests.support.dataserver import until

pytestmark = pytest.mark.slow

VALUES = {key: Random(key).randbytes(1000) for key in [b"k", *KEYS]}


def database_of(node):
    return node.node.tenants["a"].keyspace.engines[0].database


async def fill_blocks(cluster):
    store = await cluster.store()
    await asyncio.gather(*(store.put(key, value) for key, value in VALUES.items()))
    return store


def is_whole(survey):
    return {survey.map.health(each) for each in survey.map.partitions} == {"whole"}


@pytest.fixture
def failing(monkeypatch):
    """The set of the databases whose writes fail."""
    broken, write, probe = set(), leveldb._write, leveldb._probe

    def write_or_fail(db, entries):
        if any(each._db is db for each in broken):
            raise plyvel.IOError(b"IO error: 000003.log: Input/output error")
        write(db, entries)

    def probe_or_fail(path):
        if any(each.path == path for each in broken):
            raise StoreError("the disk still fails writes")
        probe(path)

    monkeypatch.setattr(leveldb, "_write", write_or_fail)
    monkeypatch.setattr(leveldb, "_probe", probe_or_fail)
    monkeypatch.setattr(engine, "REOPEN_SECONDS", 0.05)
    monkeypatch.setattr("microfuge.dataserver.cluster.controller.roster.REST_SECONDS", 0.2)
    return broken


@pytest.mark.parametrize("replicas", [1, 2])
async def test_a_failing_primarys_replicas_are_made_elsewhere(cluster, failing, replicas):
    cluster.own["replicas"] = replicas
    primary = replicas_of_k(cluster, await cluster.start(nodes=replicas + 1))[0]
    store, name = await fill_blocks(cluster), primary.identity.node
    failing.add(database_of(primary))
    with pytest.raises(OutcomeUnknown):
        await store.put(b"k", b"lost")
    survey = await cluster.until(
        lambda s: is_whole(s) and not any(each.involves(name) for each in s.map.partitions)
    )
    assert survey.as_json()["nodes"][name]["disk_faults"] == ["failing"]
    assert Metric.DATASERVER_DISK_FAILING.at(True, device="fast") in primary.samples()
    fault = Metric.CLUSTER_NODE_DISK_FAULT.at(True, node=name, fault="failing")
    assert fault in cluster.controller.samples()
    assert await store.get_many(list(VALUES)) == list(map(Record, VALUES.values()))
    await fill(store)
    failing.clear()
    await cluster.until(lambda s: any(name in each.replicas for each in s.map.partitions))


async def test_a_full_node_steps_down_and_gets_the_deletes_that_make_room(cluster, monkeypatch):
    monkeypatch.setattr("microfuge.dataserver.cluster.controller.roster.REST_SECONDS", 0.2)
    monkeypatch.setattr("microfuge.dataserver.server.disks.REST_SECONDS", 0.05)
    disks.emulate_disk_sizes(monkeypatch.setattr)
    full, other = replicas_of_k(cluster, await cluster.start(nodes=2))
    store = await fill_blocks(cluster)
    disks.set_room(full.node.devices[0].folder, -100_000)
    full.node.disks.check()
    await cluster.until(lambda survey: survey.map.faults)
    await fill(store, list(VALUES))  # It misses these, and is dropped from every partition.
    await asyncio.gather(*map(store.delete, KEYS[10:]))
    await cluster.until(lambda survey: survey.is_settled(2) and not survey.map.faults)
    assert held(full) == held(other)


@pytest.mark.parametrize("which", [0, 1], ids=["primary", "follower"])
async def test_reads_go_round_a_flipped_bit_and_the_replica_is_rebuilt(cluster, caplog, which):
    replicas = replicas_of_k(cluster, await cluster.start())
    store, bad = await fill_blocks(cluster), replicas[which]
    disks.damage(database_of(bad), b"k")
    assert await store.get_from(f"dataserver://{bad.address}", b"k") == Record(VALUES[b"k"])
    await until(lambda: "deleted the unreadable part" in caplog.text)
    await cluster.until(is_whole)
    assert held(bad) == held(replicas[2])
    assert f"the disk of the node {bad.identity.node} is corrupt" in caplog.text
    assert "has failed partition" not in caplog.text


async def test_a_node_that_cannot_read_its_marks_starts_and_is_rebuilt(cluster, caplog):
    await cluster.start(nodes=2)
    await fill_blocks(cluster)
    database = database_of(cluster.nodes["n1"])
    disks.flip_bit(disks.as_one_table(database), disks.offset_of(database, MARK))
    await cluster.stop(cluster.nodes["n1"])
    back = await cluster.add_node("n1")
    await cluster.settled()
    assert "deleted the unreadable part" in caplog.text
    assert held(back) == held(cluster.nodes["n0"])


async def test_an_only_replica_is_not_repaired_and_can_still_be_backed_up(cluster, caplog):
    await cluster.start(nodes=1)
    store, skipped = await fill_blocks(cluster), []
    disks.damage(database_of(cluster.nodes["n0"]), b"k")
    saved = {key: each.value async for key, each in store.scan(on_corrupt=skipped.append)}
    assert saved.items() < VALUES.items()
    assert len(saved) >= len(VALUES) - 5
    assert any(gap <= b"k" < (gap.stop or b"\xff") for gap in skipped)
    await cluster.add_node("new")
    await until(lambda: f"cannot copy partition {NUMBER} " in caplog.text)
    assert "has failed partition" not in caplog.text
    assert "deleted" not in caplog.text


async def scrub(cluster):
    await asyncio.gather(*(each.replicas.scrubber.make_pass() for each in cluster.nodes.values()))


async def test_the_scrub_repairs_the_odd_replica_at_its_tenants_cost(cluster, caplog):
    survey = await cluster.start(dataserver={"device": "model:64x1ms"})
    await fill(await cluster.store())
    odd = cluster.nodes["n0"]
    right, database = held(odd), database_of(odd)
    leads = {survey.map.partitions[partition_of("a", k, 8)].primary for k in KEYS[:12]}
    assert len(leads) == 3
    database.write({database.name_of(key): None for key in KEYS[:12]})
    database.write({database.name_of(KEYS[12]): b"garbage", database.name_of(b"extra"): b"garbage"})
    await scrub(cluster)
    assert [held(each) for each in cluster.nodes.values()] == [right] * 3
    assert caplog.text.count(f"deleted the copy on {odd.identity.node}") == 14
    a, b = (odd.node.tenants[name].account.direct_bytes[False] for name in "ab")
    assert (a > sum(map(len, right.values())) / 2, b) == (True, 0)


async def test_the_scrub_finds_a_flipped_bit_that_no_client_reads(cluster, caplog):
    primary, follower = replicas_of_k(cluster, await cluster.start(nodes=2))
    await fill_blocks(cluster)
    disks.damage(database_of(follower), b"k")
    await scrub(cluster)
    await until(lambda: "deleted the unreadable part" in caplog.text)
    await cluster.settled()
    assert held(follower) == held(primary)


async def test_of_two_replicas_only_a_corrupt_record_is_overwritten(cluster, caplog):
    primary, follower = replicas_of_k(cluster, await cluster.start(nodes=2))
    await (store := await cluster.store()).put(b"k", b"v")
    database = database_of(primary)
    database.write({database.name_of(b"k"): None})
    await scrub(cluster)
    assert b"k" in held(follower)
    assert "no majority" in caplog.text
    database.write({database.name_of(b"k"): b"garbage"})
    assert await store.get_from(store.node(b"k"), b"k") == Record(b"v")
    assert held(primary) == held(follower)
