"""One failure at a time, at a chosen moment. test_faults.py leaves the moments to chance."""

import asyncio
import contextlib
import threading
import time

import pytest

from microfuge.core.errors import OutcomeUnknown, SettingsError, StoreError
from microfuge.core.record import Record
from microfuge.dataserver.cluster import state
from microfuge.dataserver.cluster.controller import admin
from microfuge.dataserver.cluster.node import requests
from microfuge.dataserver.cluster.replication import peers
from microfuge.dataserver.cluster.replication.local import LocalReplicas
from microfuge.dataserver.cluster.state import partition_of
from microfuge.dataserver.wire import TryAgain
from tests.dataserver.cluster.replication.test_replication import KEYS, fill, held
from tests.support.dataserver import store_of, until
from tests.support.relay import Relay

NUMBER = partition_of("a", b"k", 8)


def replicas_of_k(cluster, survey):
    return [cluster.node(name) for name in survey.map.partitions[NUMBER].replicas]


@contextlib.contextmanager
def hung_disk(node):
    gate = threading.Event()
    node.node.tenants["a"].keyspace.engines[0]._writer.start(gate.wait, lambda _: None)
    try:
        yield
    finally:
        gate.set()


def crash(node):
    """It stops acting as a primary, without a word to its followers."""
    node.replicas.primaries[NUMBER].depose()


async def test_no_replica_shows_a_write_until_all_have_it(cluster):
    primary, quick, slow = replicas_of_k(cluster, await cluster.start())
    store = await cluster.store()
    await store.put(b"k", b"old")
    async with store_of(primary) as at_primary, store_of(quick) as at_quick:
        with hung_disk(slow):
            write = asyncio.create_task(store.put(b"k", b"new"))
            await until(lambda: held(quick)[b"k"].endswith(b"new"))
            read = asyncio.create_task(at_primary.get(b"k"))
            with pytest.raises(TryAgain, match="being written"):
                await at_quick.get(b"k")
            await until(lambda: primary._requests.waiting["a"] == 2)
            assert not (write.done() or read.done())
        assert await asyncio.gather(write, read) == [None, Record(b"new")]


@pytest.mark.parametrize("order", [1, -1])
async def test_replicas_agree_after_a_primary_dies_in_mid_write(cluster, order):
    primary, *followers = replicas_of_k(cluster, await cluster.start())
    store = await cluster.store()
    await store.put(b"k", b"old")
    reached, missed = followers[::order]
    call = primary.replicas.peers.call

    def lose_writes(node, name, *fields):
        lost = (node, name) == (missed.identity.node, "write")
        return asyncio.Future() if lost else call(node, name, *fields)

    primary.replicas.peers.call = lose_writes
    write = asyncio.create_task(store.put(b"k", b"new"))
    await until(lambda: held(reached)[b"k"].endswith(b"new"))
    crash(primary)
    with pytest.raises(OutcomeUnknown):
        await write
    await cluster.stop(primary)
    await until(lambda: not any(node.replicas.local.marks[NUMBER] for node in followers))
    assert held(reached) == held(missed)
    assert (await store.get(b"k")).value in (b"old", b"new")


async def test_a_copy_is_not_complete_while_it_shows_a_write_that_a_follower_lacks(cluster):
    primary, follower = replicas_of_k(cluster, await cluster.start(nodes=2))
    store = await cluster.store()
    await store.put(b"k", b"old")
    call, held_back = primary.replicas.peers.call, []

    def hold_writes(node, name, *fields):
        if (node, name) != (follower.identity.node, "write"):
            return call(node, name, *fields)
        held_back.append(asyncio.Future())
        return held_back[-1]

    primary.replicas.peers.call = hold_writes
    delete = asyncio.create_task(store.delete(b"k"))
    await until(lambda: held_back)
    leader = primary.replicas.primaries[NUMBER]
    # The new node lacks the key, as the primary now does, so comparing finds nothing to send.
    new = await cluster.add_node("new")
    await until(lambda: new.identity.node in leader.epoch.followers)
    await until(lambda: not leader.epoch.copying or leader.locks._users["a", b"k"] > 1)
    assert leader.epoch.copying, (
        "it would say that the key is gone, and the follower that it is not"
    )
    primary.replicas.peers.call = call
    held_back[-1].set_result(peers.Failure("the connection was lost"))
    assert await delete
    await cluster.settled()
    assert held(new) == held(follower) == {}


async def test_a_refused_write_does_not_hide_its_keys_mark_from_repair(cluster):
    primary, _ = replicas_of_k(cluster, await cluster.start(nodes=2))
    store = await cluster.store()
    await store.put(b"k", b"old")
    primary.replicas.local.marks[NUMBER]["a", b"k"] = None  # As after a restart.
    primary.replicas.primaries[NUMBER]._can_step_down = lambda: False
    primary.node.devices[0].check_space = lambda: None
    primary.node.devices[0].full = True
    with pytest.raises(StoreError, match="disk is full"):
        await store.put(b"k", b"new")
    primary.replicas.primaries[NUMBER]._recheck.set()
    assert await store.get_from(store.node(b"k"), b"k") == Record(b"old")


async def test_writes_repeated_to_a_hung_disk_do_not_pile_up(cluster, monkeypatch):
    primary, follower = replicas_of_k(cluster, await cluster.start(nodes=2))
    store = await cluster.store()
    await cluster.stop(cluster.controller)  # So the follower cannot be dropped.
    monkeypatch.setattr("microfuge.dataserver.cluster.node.server.LEAVE_SECONDS", 0.1)
    monkeypatch.setattr(peers, "OVERDUE_SECONDS", 0.01)
    monkeypatch.setattr("microfuge.dataserver.cluster.replication.follower.MAX_BEHIND_CALLS", 2)
    call, sent = primary.replicas.peers.call, []
    primary.replicas.peers.call = lambda *fields: sent.append(fields[1]) or call(*fields)
    with hung_disk(follower):
        write = asyncio.create_task(store.put(b"k", b"v"))
        await until(lambda: sent.count("write") > 4)
        assert follower.node.tenants["a"].calls == 2
    await write
    assert held(follower) == held(primary)


async def test_a_mark_outlasts_a_restart_and_its_key_is_written_again(cluster, monkeypatch):
    monkeypatch.setattr("microfuge.dataserver.cluster.node.server.LEAVE_SECONDS", 0.1)
    primary, follower = replicas_of_k(cluster, await cluster.start(nodes=2))
    store = await cluster.store()
    await cluster.stop(cluster.controller)
    primary.replicas.peers.call = lambda *_: asyncio.Future()
    write = asyncio.create_task(store.put(b"k", b"new"))
    await until(lambda: held(primary))
    crash(primary)
    await asyncio.wait([write])
    assert isinstance(write.exception(), OutcomeUnknown)
    folder, address = primary.node.devices[0].folder.name, str(primary.address)
    await cluster.stop(primary)
    assert held(follower) == {}
    await cluster.add_node(folder, dataserver={"listen": address})
    assert await store.get(b"k") == Record(b"new")
    assert b"k" in held(follower)


async def test_followers_serve_reads_while_a_dead_primary_is_still_in_the_map(cluster, monkeypatch):
    monkeypatch.setattr("microfuge.dataserver.cluster.node.server.LEAVE_SECONDS", 0.1)
    primary, _ = replicas_of_k(cluster, await cluster.start(nodes=2))
    store = await cluster.store()
    await store.put(b"k", b"v")
    await cluster.stop(cluster.controller)
    await cluster.stop(primary)
    assert store.node(b"k").endswith(str(primary.address))
    assert await store.get_from(store.node(b"k"), b"k") == Record(b"v")


@pytest.mark.parametrize("which", [0, 1], ids=["primary", "follower"])
async def test_a_replica_with_a_hung_disk_is_dropped(cluster, monkeypatch, which):
    node = replicas_of_k(cluster, await cluster.start(nodes=2))[which]
    store = await cluster.store()
    monkeypatch.setattr(peers, "OVERDUE_SECONDS", 1.5)
    with hung_disk(node):
        write = asyncio.create_task(store.put(b"k", b"first"))
        await cluster.until(lambda s: node.identity.node not in s.map.partitions[NUMBER].replicas)
        await store.put(b"k", b"second")
    await asyncio.gather(write, return_exceptions=True)
    assert await store.get(b"k") == Record(b"second")


async def test_without_etcd_primaries_serve_and_followers_do_not(cluster, etcd, monkeypatch):
    monkeypatch.undo()
    async with Relay(etcd.port) as relay:
        cluster.own["etcd"] = cluster.own["etcd"].replace(str(etcd.port), str(relay.port))
        _, follower = replicas_of_k(cluster, await cluster.start(nodes=2))
        store = await cluster.store()
        relay.hold_replies()
        await until(lambda: not any(n._requests._trusts_map() for n in cluster.nodes.values()))
        await store.put(b"k", b"v")
        for node in store.read_nodes(b"k"):
            assert await store.get_from(node, b"k") == Record(b"v")
        async with store_of(follower) as direct:
            with pytest.raises(TryAgain, match="does not know that it is in sync"):
                await direct.get(b"k")
            relay.release_replies()
            monkeypatch.setattr(state, "READ_SECONDS", 30)
            await until(lambda: follower.replicas.membership.trusted_until > time.monotonic() + 5)
            assert await direct.get(b"k") == Record(b"v")
        for each in (*cluster.nodes.values(), cluster.controller):
            await cluster.stop(each)


async def test_a_returning_node_is_sent_only_what_it_missed(cluster, monkeypatch):
    await cluster.start(nodes=2)
    store, keys = await cluster.store(), [b"k%d" % number for number in range(2500)]
    await fill(store, keys, b"x" * 200)
    await cluster.stop(cluster.nodes["n1"])
    await asyncio.gather(*map(store.delete, keys[:100]), fill(store, [b"", *keys[100:150]]))
    copied, store_records = set(), LocalReplicas.store

    def counting(self, tenant, records):
        copied.update(key for key, _ in records)
        return store_records(self, tenant, records)

    monkeypatch.setattr(LocalReplicas, "store", counting)
    back = await cluster.add_node("n1")
    await cluster.settled()
    assert held(back) == held(cluster.nodes["n0"])
    assert len(held(back)) == 2401
    assert copied == {b"", *keys[:150]}


async def test_copying_keeps_to_its_rate_and_is_charged_to_the_datas_tenant(cluster):
    cluster.own["copy_rate"] = "2MB"
    await cluster.start(nodes=1, dataserver={"device": "model:8x1ms"})
    await fill(await cluster.store(), KEYS, b"x" * 5000)
    began = asyncio.get_running_loop().time()
    new = await cluster.add_node("new", dataserver={"device": "model:8x1ms"})
    await cluster.settled()
    assert asyncio.get_running_loop().time() - began > 0.85  # 1 MB, compared and then sent.
    for node, written in (cluster.nodes["n0"], False), (new, True):
        a, b = (node.node.tenants[name].account.direct_bytes[written] for name in "ab")
        assert (a > 1_000_000, b) == (True, 0)


async def test_writes_past_the_waiting_limit_are_repeated_by_the_client(cluster, monkeypatch):
    monkeypatch.setattr(requests, "MAX_WAITING", 20)
    await cluster.start(nodes=2)
    await fill(await cluster.store())
    assert len(held(cluster.nodes["n0"])) == len(KEYS)


async def test_below_min_in_sync_a_partition_is_read_and_not_written(cluster, monkeypatch):
    with pytest.raises(SettingsError, match="min_in_sync, 4, is more than the 3 replicas"):
        await cluster.add_controller(cluster={"min_in_sync": 4})
    cluster.own["min_in_sync"] = 2
    primary, follower = replicas_of_k(cluster, await cluster.start(nodes=2))
    store = await cluster.store()
    await store.put(b"k", b"old")
    with hung_disk(follower):  # A write that ends on too few replicas is not acknowledged.
        write = asyncio.create_task(store.put(b"k", b"new"))
        await until(lambda: held(primary)[b"k"].endswith(b"new"))
        await follower._membership.leave()
        with pytest.raises(OutcomeUnknown, match="min_in_sync"):
            await write
    await cluster.stop(follower)
    with monkeypatch.context() as patch:
        patch.setattr("microfuge.stores.dataserver.cluster.PATIENCE_SECONDS", 0.1)
        with pytest.raises(StoreError, match=r"1 in sync is below cluster\.min_in_sync, 2"):
            await store.put(b"k", b"refused")
    assert await store.get(b"k") == Record(b"new")
    await cluster.add_node("another")
    await store.put(b"k", b"newest")


async def test_a_tenant_that_a_replica_lacks_is_refused_and_harms_no_other(cluster):
    await cluster.start(nodes=1)
    await cluster.add_node("older", tenants={"a": {}})
    survey = await cluster.settled()
    ours = cluster.nodes["n0"].identity.node
    key = next(k for k in KEYS if survey.map.partitions[partition_of("b", k, 8)].primary == ours)
    async with store_of(cluster.nodes["n0"], "b") as store:
        with pytest.raises(StoreError, match="lack the tenant b"):
            await store.put(key, b"v")
    await fill(await cluster.store())


async def test_partitions_wait_for_their_only_node_until_it_is_given_up(cluster, monkeypatch):
    monkeypatch.setattr("microfuge.stores.dataserver.cluster.PATIENCE_SECONDS", 0.1)
    cluster.own["replicas"] = 1
    (only,) = replicas_of_k(cluster, await cluster.start(nodes=2))
    store = await cluster.store()
    await cluster.stop(only)
    with pytest.raises(StoreError, match=f"partition {NUMBER} is unavailable") as caught:
        await store.put(b"k", b"v")
    assert not isinstance(caught.value, OutcomeUnknown)
    with pytest.raises(SettingsError, match="--lost"):
        await admin.start_drain(cluster.etcd, only.identity.node)
    await admin.start_drain(cluster.etcd, only.identity.node, lost=True)
    await cluster.settled()
    monkeypatch.setattr("microfuge.stores.dataserver.cluster.PATIENCE_SECONDS", 10)
    await store.put(b"k", b"v")
