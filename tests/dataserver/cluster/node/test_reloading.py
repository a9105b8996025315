"""New settings for nodes that are running."""

import asyncio

import pytest

from microfuge.core.errors import SettingsError, StoreError
from microfuge.core.record import Record
from microfuge.dataserver.cluster.replication.copying import Pacer
from microfuge.dataserver.cluster.state import partition_of
from tests.dataserver.cluster.replication.test_replication import KEYS, fill, held
from tests.support.certificates import self_signed
from tests.support.dataserver import store_of, until


async def reload(cluster, names, *servers):
    tenants = cluster.settings({name: {} for name in names}).tenants
    for server in servers:
        await server.reload(server._settings.model_copy(update={"tenants": tenants}))


async def writes_of(tenant, primary, follower, *, taken):
    peers, node = primary.replicas.peers, follower.identity.node
    await until(lambda: (tenant in (peers.tenants_of(node) or ())) == taken)


def led_by(node, tenant):
    return next(k for k in KEYS if partition_of(tenant, k, 8) in node.replicas.primaries)


async def test_an_added_tenant_is_written_once_every_replica_has_it(cluster):
    await cluster.start(nodes=2)
    first, second = cluster.nodes.values()
    await reload(cluster, "abc", first)
    async with store_of(first, "c") as store:
        with pytest.raises(StoreError, match="lack the tenant c"):
            await store.put(led_by(first, "c"), b"v")
    await reload(cluster, "abc", second)
    await cluster.controller.reload(cluster.settings({"a": {}, "b": {}, "c": {"weight": 2}}))
    await writes_of("c", first, second, taken=True)
    await writes_of("c", second, first, taken=True)
    await fill(await cluster.store("c"))
    assert held(first, "c") == held(second, "c")
    assert len(held(first, "c")) == len(KEYS)
    await until(lambda: first.node.tenants["c"].terms.weight > first.node.tenants["a"].terms.weight)


async def test_a_tenant_added_during_a_copy_reaches_the_new_replica(cluster, monkeypatch):
    await cluster.start(nodes=1)
    first, paused, go_on = cluster.nodes["n0"], asyncio.Event(), asyncio.Event()

    async def pause(self, records):
        paused.set()
        await go_on.wait()

    monkeypatch.setattr(Pacer, "pay_for", pause)
    new = await cluster.add_node("new", tenants={name: {} for name in "abc"})
    await paused.wait()
    await reload(cluster, "abc", first)
    await fill(await cluster.store("c"))
    go_on.set()
    await cluster.settled()
    assert held(new, "c") == held(first, "c") != {}


async def test_a_tenant_is_removed_only_when_empty_and_its_node_still_restarts(cluster):
    await cluster.start(nodes=2)
    first, second = cluster.nodes["n0"], cluster.nodes["n1"]
    store, key = await cluster.store("b"), led_by(second, "b")
    await store.put(key, b"v")
    with pytest.raises(SettingsError, match="the tenant b has records"):
        await reload(cluster, "a", first)
    assert await store.get(key) == Record(b"v")
    await store.delete(key)
    await reload(cluster, "a", first)
    await writes_of("b", second, first, taken=False)
    with pytest.raises(StoreError, match="lack the tenant b"):
        await store.put(key, b"v")
    with pytest.raises(StoreError, match="the tenant or its token is wrong"):
        await store_of(first, "b").__aenter__()
    await cluster.stop(first)
    await cluster.add_node("n0", tenants={"a": {}})
    await cluster.settled()
    assert [each.name for each in (cluster.folder / "n0" / "tenants").iterdir()] == ["a"]
    await fill(await cluster.store())


async def test_a_node_that_missed_a_tenants_removal_cannot_bring_its_records_back(cluster, caplog):
    await cluster.start(nodes=2)
    await (store := await cluster.store("b")).put(b"k", b"v")
    await cluster.stop(cluster.nodes["n1"])
    await store.delete(b"k")
    await cluster.stop(cluster.nodes["n0"])
    await cluster.add_node("n0", tenants={"a": {}})
    name, number = (await cluster.add_node("n1")).identity.node, partition_of("b", b"k", 8)
    complaint = f"partition {number} to the node {name}: it may have records of the tenant b"
    survey = await cluster.until(
        lambda s: complaint in caplog.text or name in s.map.partitions[number].replicas
    )
    assert name not in survey.map.partitions[number].replicas


async def test_a_tenant_that_cannot_be_opened_changes_nothing(cluster):
    await cluster.start(nodes=1)
    node, folder = cluster.nodes["n0"], cluster.folder / "n0" / "tenants" / "c"
    folder.mkdir()
    (folder / "CURRENT").write_text("nonsense")
    with pytest.raises(StoreError, match="cannot open the LevelDB"):
        await reload(cluster, "ac", node)
    await (await cluster.store("b")).put(b"k", b"v")
    await reload(cluster, "ab", node)


async def test_a_folder_that_is_no_tenants_is_never_deleted(cluster):
    await cluster.start(nodes=1)
    await cluster.stop(cluster.nodes["n0"])
    (folder := cluster.folder / "n0" / "tenants" / "notes").mkdir()
    with pytest.raises(StoreError, match="the settings lack the tenant notes"):
        await cluster.add_node("n0")
    assert folder.exists()


async def test_a_node_dials_with_its_renewed_certificate(cluster, tmp_path):
    cert, key = self_signed(tmp_path)
    cluster.own["tls_ca"] = cert
    tls = {"tls_cert": cert, "tls_key": key}
    await cluster.start(nodes=1, server=tls)
    self_signed(tmp_path)
    await reload(cluster, "ab", cluster.nodes["n0"])
    await cluster.add_node("new", server=tls | {"tls_client_ca": cert})
    assert {len(each.replicas) for each in (await cluster.settled()).map.partitions} == {2}
