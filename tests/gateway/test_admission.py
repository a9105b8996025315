"""What admission needs of the whole gateway: classes, multi-gets, and a store that says no."""

import asyncio

from microfuge.core.errors import StoreBusy
from microfuge.core.metrics import Metric
from microfuge.scheduler.policy.queue import REVIEW_SECONDS
from tests.support.servers import HeldStore, gateway_server
from tests.support.wire import connect, set_command, until


def gets(prefix, count, token=b"Pb60000000"):
    return b"".join(b"mg %b%d v q %b\r\n" % (prefix, n, token) for n in range(count))


async def test_slow_keys_do_not_get_fast_ones_rejected(store, gateway):
    wire, _ = await gateway()
    store.delay = lambda: 0.15
    await wire.ask(gets(b"slow:", 6))
    assert (
        await wire.ask(b"mg slow:9 v Pd200000\r\n") == b"SERVER_ERROR rejected store too slow\r\n"
    )
    store.delay = lambda: 0
    assert await wire.ask(b"mg fast:1 v Pd200000\r\n") == b"EN\r\n"


async def test_a_multi_get_that_does_not_fit_is_rejected_whole(store, gateway):
    wire, _ = await gateway(store={"concurrency": 1})
    store.delay = lambda: 0.02
    await wire.ask(gets(b"warm:", 4))
    reply = await wire.ask(gets(b"warm:1", 100, b"Pd2000000"))
    assert reply.count(b"rejected") == 100


async def test_a_read_that_a_silent_store_keeps_waiting_is_rejected(store, gateway):
    first, second = await gateway(store={"concurrency": 1})
    store.hold("get")
    first.send(b"mg k:1 v\r\n")
    await until(lambda: store.calls)
    assert b"rejected would be late" in await second.ask(b"mg k:2 v Pd100000\r\n")


async def test_a_read_that_the_store_refuses_is_tried_again_under_a_lower_limit():
    class Narrow(HeldStore):
        calls_now = 0

        async def get(self, key):
            if self.calls_now >= 5:
                raise StoreBusy("too many connections")
            self.calls_now += 1
            await asyncio.sleep(0.005)
            self.calls_now -= 1

    async with gateway_server(Narrow()) as server, connect(server.address) as wire:
        assert await wire.ask(gets(b"k:", 40)) == b""
        assert (await wire.stats())["store_concurrency"] <= 5


async def test_a_read_that_nobody_waits_for_is_cancelled_where_that_helps():
    cancelled = asyncio.Event()

    class Cancelling(HeldStore):
        cancels_reads = True

        async def get(self, key):
            try:
                await asyncio.sleep(60)
            finally:
                cancelled.set()

    async with gateway_server(Cancelling(), store={"timeout": "30s"}) as server:
        async with connect(server.address) as wire:
            wire.send(b"get k\r\n")
            async with connect(server.address) as watcher:
                await watcher.until_stat("store_reads", 1)
            wire.writer.transport.abort()
        await asyncio.wait_for(cancelled.wait(), 10)


async def test_metrics_name_a_class_only_once_it_covers_many_keys():
    async with gateway_server() as server, connect(server.address) as wire:
        await wire.ask(gets(b"item:", 40) + gets(b"alice:", 3))
        samples = [each for each in server.samples() if "name" in each.labels]
    assert {each.labels["name"] for each in samples} == {"item:*", "other"}
    assert sum(each.value for each in samples if each.metric is Metric.CLASS_READS_TOTAL) == 43
    costs = [each.value for each in samples if each.metric is Metric.CLASS_COST_SECONDS]
    assert len(costs) == 2
    assert min(costs) > 0


async def test_a_reservation_in_the_settings_holds_in_the_gateways_queue(store):
    tenants = {"booked": {"token": "booked", "reserved_gets": 1e6}, "other": {"token": "other"}}
    async with (
        gateway_server(store, store={"concurrency": 1}, tenants=tenants) as server,
        connect(server.address) as booked,
        connect(server.address) as other,
    ):
        store.hold("get")
        for name, wire in ((b"other", other), (b"booked", booked)):
            await wire.ask(set_command(b"login", name))
            wire.send(gets(b"k:", 10))
            await until(lambda n=name: waiting(server, n.decode()) >= 9)
        await asyncio.sleep(2 * REVIEW_SECONDS)
        store.release()
        await until(lambda: len(store.calls) == 20)
    assert all(key.startswith(b"booked:") for key in store.keys_of("get")[1:11])


def waiting(server, tenant):
    wanted = {"tenant": tenant, "state": "waiting"}
    return sum(each.value for each in server.samples() if each.labels == wanted)
