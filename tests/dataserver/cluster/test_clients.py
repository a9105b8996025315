import asyncio
import operator

from microfuge.clients import aio, open_store
from microfuge.clients.direct import DirectClient
from microfuge.core.record import MAX_VALUE_BYTES, Record
from microfuge.gateway.server import open_gateway
from microfuge.scheduler.remote.server import SchedulerServer
from tests.dataserver.cluster.replication.test_replication import KEYS, fill, held
from tests.support.dataserver import until
from tests.support.servers import cache_server
from tests.support.wire import settings_for


async def test_a_read_goes_to_the_node_that_its_ticket_names(cluster):
    await cluster.start()
    store = await cluster.store()
    await store.put(b"k", b"v")
    await until(lambda: not any(any(n.replicas.local.marks) for n in cluster.nodes.values()))
    assert store.node(b"k") == store.read_nodes(b"k")[0]
    for node in cluster.nodes.values():
        gets, name = node.node.tenants["a"].account.gets, f"dataserver://{node.address}"
        before = gets.requests
        assert name in store.read_nodes(b"k")
        assert await store.get_from(name, b"k") == Record(b"v")
        assert gets.requests == before + 1
    assert (await store.stats()).keys() == {*store.read_nodes(b"k")}


async def test_a_gateway_serves_through_a_nodes_stop(cluster):
    await cluster.start(dataserver={"token": "all"}, tenants={"default": {}})
    async with (
        open_store(f"dataserver+etcd://:all@{cluster.place}") as store,
        open_gateway(settings_for(), store) as gateway,
    ):
        client = aio.Client(*gateway.address)
        await client.set(b"n", b"0")
        stopping = asyncio.create_task(cluster.stop(cluster.nodes["n0"]))
        count = 0
        while not stopping.done():
            count += 1
            assert await client.incr(b"n") == count
            await client.set(b"k%d" % count, b"v")
        assert await store.get(b"n") == Record(b"%d" % count)
        await client.close()


async def test_a_direct_client_spreads_its_misses_over_the_replicas(cluster):
    await cluster.start()
    await fill(await cluster.store())
    before = [node.node.tenants["a"].account.gets.requests for node in cluster.nodes.values()]
    async with (
        cache_server() as cache,
        SchedulerServer(settings_for()) as scheduler,
        DirectClient(
            cluster.url(), caches=[cache.address], schedulers=[scheduler.addresses[0]]
        ) as client,
    ):
        assert await asyncio.gather(*map(client.get, KEYS)) == [b"v" + key for key in KEYS]
    after = [node.node.tenants["a"].account.gets.requests for node in cluster.nodes.values()]
    assert all(map(operator.gt, after, before))


async def test_the_largest_value_is_replicated_and_copied(cluster):
    cluster.own["copy_rate"] = "1GB"
    await cluster.start(nodes=2)
    await (await cluster.store()).put(b"k", bytes(MAX_VALUE_BYTES))
    await cluster.add_node("n2")
    await cluster.settled()
    assert all(len(held(node)[b"k"]) > MAX_VALUE_BYTES for node in cluster.nodes.values())


async def test_the_controllers_terms_reach_the_nodes(cluster):
    await cluster.start(nodes=2)
    await cluster.controller.reload(cluster.settings({"a": {"weight": 5, "reserved_gets": 100}}))
    tenants = [node.node.tenants["a"] for node in cluster.nodes.values()]
    await until(lambda: round(sum(each.terms.reserved_gets for each in tenants)) == 100)


async def test_a_store_waits_for_a_cluster_that_was_started_with_it(cluster):
    store, _ = await asyncio.gather(cluster.store(), cluster.start(nodes=1))
    await store.put(b"k", b"v")
