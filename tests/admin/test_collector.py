import asyncio
import gc
import weakref

import pytest

from microfuge import StoreError
from microfuge.admin import collector
from microfuge.pipeline.arrivals import Arrival
from microfuge.scheduler.policy.ticket import Ticket
from tests.support.servers import HeldStore, gateway_server
from tests.support.wire import connect, set_command, until


class Cycle:
    def __init__(self):
        self.itself = self


@pytest.mark.parametrize("release", ["few are held", "memory has grown"])
async def test_a_full_collection_waits_while_many_requests_do(monkeypatch, release):
    monkeypatch.setattr(collector, "YOUNG_SECONDS", 0)
    counts = [10_000]

    def held():
        counts.append(counts[-1])
        return counts[-1]

    async with collector.short_collections(held):
        await asyncio.sleep(0)
        backlog = [Cycle() for _ in range(150_000)]
        gc.collect(1)
        old = weakref.ref(backlog[0])
        del backlog
        await until(lambda: len(counts) > 3)
        assert old() is not None
        if release == "few are held":
            counts.append(0)
        else:
            monkeypatch.setattr(collector, "CANNOT_WAIT", 100_000)
        await until(lambda: old() is None)
    assert gc.get_freeze_count() == 0


@pytest.mark.parametrize("nodes", [["a"], ["a", "b"]], ids=["one node", "replicas"])
async def test_requests_leave_no_cycles_however_they_end(nodes):
    def alive():
        return sum(type(each) in (Ticket, Arrival) for each in gc.get_objects())

    def gets(prefix, token=b""):
        return b"".join(b"mg %b%d v %b\r\n" % (prefix, number, token) for number in range(50))

    async def fail(*_, **__):
        raise StoreError("down")

    store, sets = HeldStore(), b"".join(set_command(b"s%d" % number, b"v") for number in range(50))
    store.read_nodes = lambda _: nodes
    async with (
        gateway_server(store, store={"concurrency": 1}) as server,
        connect(server.address) as wire,
    ):
        gc.collect()
        gc.disable()
        try:
            before = alive()
            await wire.ask(gets(b"read") + sets + gets(b"rejected", b"Pd1"))
            await wire.until_stat("tickets_granted", 0)
            store.hold("get")
            async with connect(server.address) as leaver:
                leaver.send(gets(b"left"))
                await wire.until_stat("tickets_waiting", 50 - len(nodes))
            await wire.until_stat("tickets_waiting", 0)
            store.release()
            store.get = store.put = fail
            await wire.ask(gets(b"failed") + sets)
            assert alive() - before < 20
        finally:
            gc.enable()
