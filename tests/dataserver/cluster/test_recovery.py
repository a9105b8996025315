"""An etcd that has gone back in time."""

import pytest

from microfuge.core.errors import SettingsError, StoreError
from microfuge.core.record import Record
from microfuge.dataserver.cluster import recovery, state
from microfuge.dataserver.cluster.controller.admin import Survey
from microfuge.dataserver.cluster.etcd.client import Put
from microfuge.dataserver.cluster.state import ClusterMap
from microfuge.dataserver.wire import TryAgain
from tests.support.dataserver import store_of, until

FIRST = ClusterMap(cluster="c", serial=0, replicas=3, nodes={}, partitions=())


def later(old, *new_terms):
    for is_new in new_terms:
        old = recovery.successor_of(old, bool(is_new))
    return old


def test_a_map_that_grew_from_a_snapshot_is_not_newer_however_far_it_has_counted():
    snapshot = later(FIRST, 1, 0)
    for true in later(snapshot, 0), later(snapshot, 1), later(snapshot, 0, 1, 0):
        assert recovery.descends_from(later(true, 0, 1, 1), true)
        assert recovery.descends_from(later(true, *[1] * 2 * recovery.MAX_TERMS), true)
        assert not recovery.descends_from(snapshot, true)
        assert not recovery.descends_from(later(snapshot, 1, 0, 0, 0, 1), true)


def test_maps_of_an_earlier_release_are_compared_by_their_serials():
    new = later(FIRST, 1, 0)
    old = later(new, 0).model_copy(update={"terms": ()})
    assert recovery.descends_from(old, new)
    assert recovery.descends_from(later(old, 1), new)
    assert not recovery.descends_from(new, old)


async def test_nodes_refuse_an_older_map_and_stop_one_that_cannot_know(cluster, monkeypatch):
    monkeypatch.setattr("microfuge.dataserver.cluster.node.server.LEAVE_SECONDS", 0.3)
    await cluster.start(nodes=2)
    await (store := await cluster.store()).put(b"k", b"old")
    snapshot, _ = await cluster.etcd.read(state.MAP)
    files = [cluster.folder / name / "MAP" for name in ("n0", "n1")]
    await until(lambda: recovery.saved_in(files[0].parent).map.encode() == snapshot["map"].value)
    as_it_crashed = files[0].read_bytes()
    await cluster.stop(cluster.nodes["n0"])
    await store.put(b"k", b"new")
    for each in cluster.nodes["n1"], cluster.controller:
        await cluster.stop(each)
    files[0].write_bytes(as_it_crashed)
    await cluster.etcd.commit({state.MAP: Put(snapshot["map"].value)})

    monkeypatch.setattr("microfuge.dataserver.cluster.node.requests.HELD_READ_SECONDS", 0.05)
    stale = await cluster.add_node("n0")
    async with store_of(stale) as direct:
        with pytest.raises(TryAgain):
            await direct.get(b"k")
    controller = await cluster.add_controller()
    await until(lambda: len(stale.replicas.primaries) == 8)
    with pytest.raises(StoreError, match=r"gone back to an older map.*microfuge cluster recover"):
        await cluster.add_node("n1")
    await until(lambda: not stale.replicas.primaries)
    async with store_of(stale) as direct:
        with pytest.raises(TryAgain):
            await direct.get(b"k")
    found = (await Survey.of(cluster.etcd)).as_json()
    assert {each["state"] for each in found["partitions"]} == {"unavailable"}

    for each in stale, controller:
        await cluster.stop(each)
    with pytest.raises(SettingsError, match="from another history"):
        await recovery.recover(cluster.etcd, files)
    await recovery.recover(cluster.etcd, files[1:])
    with pytest.raises(StoreError, match="recovered without this node's MAP"):
        await cluster.add_node("n0")
    files[0].unlink()
    await cluster.start(nodes=2)
    await cluster.stop(cluster.nodes["n1"])
    assert await (await cluster.store()).get(b"k") == Record(b"new")
