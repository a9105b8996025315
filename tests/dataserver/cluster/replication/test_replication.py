import asyncio

from microfuge.core.record import Record
from microfuge.dataserver.cluster.controller import admin
from microfuge.dataserver.cluster.state import partition_of
from tests.support.dataserver import until

KEYS = [b"k%d" % number for number in range(200)]


def held(node, tenant="a"):
    engines = node.node.tenants[tenant].keyspace.engines
    return {key: data for each in engines for key, data in each.database.entries(b"", None)}


async def fill(store, keys=KEYS, value=b"v"):
    await asyncio.gather(*(store.put(key, value + key) for key in keys))


async def test_every_replica_has_a_write_when_it_is_acknowledged(cluster):
    survey = await cluster.start(nodes=4)
    store = await cluster.store()
    for key in KEYS[:30]:
        await store.put(key, b"v", flags=7, ttl=100)
        replicas = survey.map.partitions[partition_of("a", key, 8)].replicas
        copies = {n.identity.node: held(n).get(key) for n in cluster.nodes.values()}
        assert {node for node, data in copies.items() if data} == {*replicas}
        assert len(replicas) == 3
        assert len({copies[node] for node in replicas}) == 1


async def test_the_store_has_a_dataservers_calls(cluster):
    await cluster.start()
    store, other = await cluster.store(), await cluster.store("b")
    assert await store.swap(b"k", None, Record(b"1", 2, 100))
    assert not await store.swap(b"k", None, Record(b"x"))
    assert await store.swap(b"k", Record(b"1", 2), Record(b"2"), keep_ttl=True)
    for node in store.read_nodes(b"k"):
        record = await store.get_from(node, b"k")
        assert record.value == b"2"
        assert 0 < record.ttl <= 100
    assert await other.get(b"k") is None
    assert [await store.delete(b"k"), await store.delete(b"k")] == [True, False]
    await fill(store)
    assert await store.get_many([b"k", *KEYS]) == [None, *(Record(b"v" + key) for key in KEYS)]
    assert {key: r.value async for key, r in store.scan()} == {key: b"v" + key for key in KEYS}


async def test_a_drained_node_gives_up_its_records_and_no_call_fails(cluster):
    await cluster.start(nodes=4)
    store, leaver = await cluster.store(), cluster.nodes["n0"]
    await fill(store)
    draining = True

    async def count(key):
        number = 0
        while draining:
            await store.put(key, b"%d" % (number := number + 1))
            for node in store.read_nodes(key):
                assert await store.get_from(node, key) == Record(b"%d" % number)

    async with asyncio.TaskGroup() as group:
        for number in range(16):
            group.create_task(count(b"counter%d" % number))
        name = await admin.start_drain(cluster.etcd, str(leaver.address))
        async for _ in admin.follow_drain(cluster.etcd, name):
            pass
        draining = False
    await cluster.settled()
    await until(lambda: not held(leaver))
    first, *others = (held(cluster.nodes[name]) for name in ("n1", "n2", "n3"))
    assert len(first) == len(KEYS) + 16
    assert others == [first, first]
