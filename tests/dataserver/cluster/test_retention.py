"""No copy is deleted unless its partition is whole elsewhere, or an operator has said so."""

import asyncio
import os
import shutil

import pytest

from microfuge.core.errors import StoreError
from microfuge.dataserver.cluster import retention, state
from microfuge.dataserver.cluster.controller import admin, losses
from microfuge.dataserver.cluster.etcd.client import Put
from microfuge.dataserver.cluster.node import purging
from microfuge.dataserver.cluster.state import ClusterMap, NodeInfo, OutdatedCopy, Partition
from tests.dataserver.cluster.replication.test_replication import KEYS, fill, held
from tests.dataserver.cluster.test_commands import command
from tests.support.dataserver import until


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr("microfuge.dataserver.cluster.node.server.LEAVE_SECONDS", 0.3)
    monkeypatch.setattr(purging, "LOOK_SECONDS", 0.05)


async def stop_in_turn_and_wipe_the_last(cluster):
    """n0 misses b"second", and n1 misses b"third". Return their names, and n2's."""
    await cluster.start()
    await fill(store := await cluster.store())
    names = [cluster.nodes[f"n{n}"].identity.node for n in range(3)]
    for number, key in enumerate([b"second", b"third", None]):
        await cluster.stop(cluster.nodes[f"n{number}"])
        await cluster.until(lambda s, name=names[number]: not s.map.nodes[name].up)
        if key:
            await store.put(key, b"v")
    shutil.rmtree(cluster.folder / "n2")
    return names


async def assert_all_hold(cluster, keys):
    await cluster.settled()
    assert [held(node).keys() for node in cluster.nodes.values()] == [{*keys}] * 3


async def test_the_latest_survivor_leads_and_the_command_first_says_so(cluster, caplog):
    _, second, last = await stop_in_turn_and_wipe_the_last(cluster)
    await asyncio.gather(*map(cluster.add_node, ("n0", "n1", "n2")))
    drain = "cluster", "drain", "--etcd", cluster.own["etcd"], last, "--lost"
    keyboard, terminal = os.openpty()
    os.write(keyboard, b"n\n")
    refused, dry = await asyncio.gather(
        command(*drain, stdin=terminal), command(*drain, "--dry-run")
    )
    for each in keyboard, terminal:
        os.close(each)
    assert (refused[0], dry[0], (await admin.Survey.of(cluster.etcd)).draining) == (130, 0, {})
    text = dry[1]
    assert refused[1].startswith(f"{text}Give up the node {last}?")
    assert f"of 8 partitions will go on from the node {second} at" in text
    assert "LOSE THE WRITES since 2" in text
    await admin.start_drain(cluster.etcd, last, lost=True)
    await assert_all_hold(cluster, [*KEYS, b"second"])
    assert caplog.text.count("an operator gave them up") == 8


async def test_the_latest_survivor_is_waited_for_until_it_is_given_up_too(cluster):
    first, second, last = await stop_in_turn_and_wipe_the_last(cluster)
    await asyncio.gather(*map(cluster.add_node, ("n0", "n2", "n3")))
    assert "once it is up" in losses.cost_of_losing(await admin.Survey.of(cluster.etcd), last)[0]
    await admin.start_drain(cluster.etcd, last, lost=True)
    survey = await cluster.until(lambda s: not any(last in p.target for p in s.map.partitions))
    assert {each.replicas for each in survey.map.partitions} == {(last,)}
    assert f"from the node {first}" in losses.cost_of_losing(survey, second)[0]
    await admin.start_drain(cluster.etcd, second, lost=True)
    await assert_all_hold(cluster, KEYS)


async def test_with_a_map_of_an_earlier_release_the_nodes_own_maps_tell_who_is_latest(cluster):
    *_, last = await stop_in_turn_and_wipe_the_last(cluster)
    await cluster.stop(cluster.controller)
    current = (await admin.Survey.of(cluster.etcd)).map
    bare = current.model_dump_json(include={"cluster", "serial", "replicas", "nodes", "partitions"})
    await cluster.etcd.commit({state.MAP: Put(bare.encode())})
    await cluster.add_controller()
    await asyncio.gather(*map(cluster.add_node, ("n0", "n1", "n2")))
    await admin.start_drain(cluster.etcd, last, lost=True)
    await assert_all_hold(cluster, [*KEYS, b"second"])


def test_a_survivor_that_was_corrupt_comes_after_one_that_was_not():
    old = ClusterMap(
        cluster="c",
        serial=1,
        replicas=3,
        nodes={"c": NodeInfo("", True)},
        partitions=(Partition(1, ("c",)),),
        outdated={0: (OutdatedCopy("b", 2), OutdatedCopy("a", 1))},
    )
    corrupt = old.model_copy(update={"faults": {"b": frozenset({"corrupt"})}})
    repaired = old.model_copy(update={"outdated": retention.outdated_copies(old, corrupt, (), 3)})
    assert retention.outdated_copies(repaired, old, (), 4) == repaired.outdated
    assert retention.survivor(0, repaired, {}, {"c"}).node == "a"


async def has_looked(node):
    """The node has had every chance to delete what it would."""
    await until(lambda: not node.replicas.map_changed.is_set())
    await asyncio.sleep(0.5)


async def test_a_node_that_returns_with_no_controller_keeps_a_short_partition(cluster):
    cluster.own["replace_after"] = "1ms"
    await cluster.start()
    await fill(await cluster.store())
    for name in "n1", "n2":
        await cluster.stop(cluster.nodes[name])
    await cluster.until(lambda s: all(len(p.target) == 1 and p.at_rest for p in s.map.partitions))
    await cluster.stop(cluster.controller)
    await has_looked(back := await cluster.add_node("n1"))
    assert held(back).keys() == {*KEYS}


async def test_a_map_that_says_whole_is_not_enough_and_a_deletion_is_logged(cluster, caplog):
    cluster.own |= {"replace_after": "1ms", "replicas": 2}
    await cluster.start(nodes=2)
    await fill(await cluster.store())
    await cluster.stop(cluster.nodes["n1"])
    await cluster.add_node("new")
    await cluster.settled()
    await cluster.stop(cluster.controller)
    await cluster.stop(cluster.nodes["new"])
    await has_looked(back := await cluster.add_node("n1"))
    assert held(back).keys() == {*KEYS}
    await cluster.add_node("new")
    await until(lambda: caplog.text.count("it is whole on") == 8)
    assert held(back) == {}


@pytest.mark.parametrize("part", ["tenants", "tenants/b"])
async def test_a_node_that_has_lost_a_leveldb_does_not_start(cluster, part):
    await cluster.start(nodes=1)
    await cluster.stop(cluster.nodes["n0"])
    shutil.rmtree(cluster.folder / "n0" / part)
    with pytest.raises(StoreError, match=r"has lost the LevelDB of .* empty the whole folder"):
        await cluster.add_node("n0")
