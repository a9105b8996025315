import secrets
import shutil

import pytest

from microfuge.clients import open_store
from microfuge.core.errors import SettingsError, StoreError
from microfuge.core.record import Record
from microfuge.dataserver.cluster import recovery
from microfuge.dataserver.cluster.replication.handshake import Handshake
from tests.dataserver.cluster.replication.test_replication import KEYS, fill, held
from tests.promises.test_stored_data import VERSION_1, assert_whole
from tests.support.cluster import Cluster
from tests.support.dataserver import bare, dataserver, store_of, until


async def single_dataserver(folder, tenants=None, **own):
    async with dataserver(folder, tenants, **own) as server, store_of(server) as store:
        await fill(store)
        await store.put(b"k0", b"brief", flags=3, ttl=100)


async def test_a_single_dataservers_folders_become_the_first_node(cluster, tmp_path):
    split, slow = {"a": {"slow_prefixes": ["k1"]}, "b": {}}, {"slow_dir": str(tmp_path / "slow")}
    await single_dataserver(tmp_path / "first", split, **slow)
    await cluster.add_controller()
    first = await cluster.add_node("first", tenants=split, dataserver=slow)
    second = await cluster.add_node("second")
    await cluster.settled()
    assert held(first) == held(second)
    await cluster.stop(first)
    store = await cluster.store()
    assert await store.get_many(KEYS[1:]) == [Record(b"v" + key) for key in KEYS[1:]]
    assert 0 < (await store.get(b"k0")).ttl <= 100
    with pytest.raises(StoreError, match="is a node of a cluster"):
        await dataserver(tmp_path / "first", split, **slow).__aenter__()


async def test_a_later_folder_with_records_is_refused_and_left_usable(cluster, tmp_path):
    await cluster.start(nodes=1)
    await single_dataserver(tmp_path / "late")
    with pytest.raises(StoreError, match="can only be a cluster's first node"):
        await cluster.add_node("late")
    async with dataserver(tmp_path / "late") as server, store_of(server) as store:
        assert await store.get(b"k1") == Record(b"vk1")


async def test_a_folder_is_refused_by_another_cluster_or_without_its_tenants(cluster, etcd):
    await cluster.start(nodes=1)
    await (await cluster.store("b")).put(b"k", b"v")
    await cluster.stop(cluster.nodes["n0"])
    with pytest.raises(StoreError, match="the settings lack the tenant b"):
        await cluster.add_node("n0", tenants={"a": {}})
    async with Cluster(etcd.port, cluster.folder, cluster.tenants) as other:
        await other.add_controller()
        with pytest.raises(StoreError, match="belongs to another cluster"):
            await other.add_node("n0")


async def test_a_copied_folder_cannot_join_beside_its_original(cluster, monkeypatch):
    monkeypatch.setattr("microfuge.dataserver.cluster.node.membership.LEASES_TO_WAIT", 0)
    await cluster.start(nodes=1)
    shutil.copytree(cluster.folder / "n0", cluster.folder / "n1", ignore=lambda *_: ["MAP.new"])
    with pytest.raises(StoreError, match="another process is running as the node"):
        await cluster.add_node("n1")


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"cluster": {"token": None}}, "need a token"),
        ({"cluster": {"advertise": "0.0.0.0:1"}}, "give --advertise"),
        ({"dataserver": {"listen": "unix:socket"}}, "give --advertise"),
    ],
)
async def test_a_node_needs_a_token_and_an_address(cluster, tables, cause):
    with pytest.raises(SettingsError, match=cause):
        await cluster.add_node("n0", **tables)


async def test_the_number_of_partitions_is_fixed_and_that_of_replicas_is_not(cluster):
    await cluster.start(nodes=2)
    with pytest.raises(SettingsError, match="has 8 partitions"):
        await cluster.add_controller(cluster={"partitions": 9})
    await cluster.add_controller(cluster={"replicas": 1})
    await cluster.stop(cluster.controller)
    await cluster.until(lambda survey: {len(p.replicas) for p in survey.map.partitions} == {1})


async def test_a_node_with_the_wrong_token_gets_no_record(cluster, caplog):
    await cluster.start(nodes=1)
    await fill(store := await cluster.store())
    stranger = await cluster.add_node("stranger", cluster={"token": "guess"})
    await until(lambda: "the cluster's token is wrong" in caplog.text)
    await store.put(b"k", b"v")
    assert held(stranger) == {}


async def test_a_peer_must_prove_itself_afresh(cluster):
    await cluster.start(nodes=1)
    node, nonce, proof = cluster.nodes["n0"], secrets.token_bytes(16), None
    for expected in "welcome", "error":
        async with bare(node, None) as peer:
            peer.send("peer", 1, "x", nonce)
            nonces = nonce, (await peer.receive())[1]
            name, identity, _ = node.identity
            proof = proof or Handshake(b"nodes", identity, "x", name, nonces).proof("caller")
            peer.send("proof", proof)
            assert (await peer.receive())[0] == expected
            if expected == "welcome":  # It is let in, and still is no partition's primary.
                peer.send("write", 1, 0, node.replicas.partitions[0].epoch, "a", b"k", b"")
                assert [(await peer.receive())[0] for _ in range(2)] == ["alive", "failed"]
    async with bare(node, None) as peer:
        peer.send("peer", 1, "x", nonce)
        await peer.receive()
        peer.send("orphans", 1, 0, 1)
        assert "must first prove" in (await peer.receive())[1]
    assert held(node) == {}


async def test_a_wrong_tenant_token_is_found_at_once(cluster):
    await cluster.start(nodes=1)
    with pytest.raises(StoreError, match="the tenant or its token is wrong"):
        await open_store(cluster.url().replace("secret-a", "secret-b")).open()


async def test_a_cluster_outlives_its_etcd(cluster, etcd):
    await cluster.start(nodes=2)
    await fill(store := await cluster.store())
    await cluster.stop(cluster.nodes["n0"])
    await store.put(b"k0", b"only on n1")
    await cluster.stop(cluster.nodes["n1"])
    files = [cluster.folder / name / "MAP" for name in ("n0", "n1")]
    async with Cluster(etcd.port, cluster.folder, cluster.tenants) as empty:
        with pytest.raises(SettingsError, match="is not a MAP file"):
            await recovery.recover(empty.etcd, [cluster.folder / "n0" / "NODE"])
        assert (await recovery.recover(empty.etcd, files))[1] == set()
        with pytest.raises(StoreError, match="already has a map"):
            await recovery.recover(empty.etcd, files)
        await empty.start(nodes=2)
        assert held(empty.nodes["n0"]) == held(empty.nodes["n1"])
        assert await (await empty.store()).get(b"k0") == Record(b"only on n1")


async def test_a_node_of_the_first_version_still_opens(cluster):
    folder = shutil.copytree(VERSION_1 / "node", cluster.folder / "n0")
    await recovery.recover(cluster.etcd, [folder / "MAP"])
    cluster.tenants = {"default": {}, "shop": {}}
    await cluster.start(nodes=2)
    await cluster.stop(cluster.nodes["n0"])
    await assert_whole(await cluster.store("default"))
