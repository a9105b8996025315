"""Gateways that follow a feed of changes, and a feed that a test can hold and cut."""

import asyncio
import contextlib

from microfuge.core.errors import StoreError
from microfuge.core.feed import Feed
from microfuge.gateway.server import open_gateway
from tests.support.servers import HeldStore
from tests.support.wire import connect, settings_for, value_reply

MISS = b"END\r\n"


class HeldFeed(Feed):
    """Changes wait in `unreported` until a sync, as they would in a socket."""

    def __init__(self):
        self.unreported = []
        self.failure = None
        self.flowing = asyncio.Event()
        self.flowing.set()

    async def open(self, listener):
        self.listener, self.unreported = listener, []
        await self.sync()

    async def sync(self):
        await self.flowing.wait()
        if self.failure:
            raise self.failure
        while self.unreported:
            self.listener.changed(self.unreported.pop())

    async def close(self):
        self.listener = None

    def cut(self):
        self.failure = StoreError("it was cut")


class FedStore(HeldStore):
    def __init__(self):
        super().__init__()
        self.changes = HeldFeed()

    def feed(self):
        return self.changes

    def change(self, key, value):
        """As another process would."""
        self.preload(key, value)
        self.changes.unreported.append(key)


@contextlib.asynccontextmanager
async def gateway_on(store, /, **sections):
    """Open a store and a gateway on it. Gives a connection for each tenant, or the only one."""
    settings = settings_for(**sections)
    async with contextlib.AsyncExitStack() as stack:
        await stack.enter_async_context(store.with_queries(settings.store.queries))
        server = await stack.enter_async_context(open_gateway(settings, store))
        wires = [
            await stack.enter_async_context(connect(places[0]))
            for places in server.addresses.values()
        ]
        yield wires if wires[1:] else wires[0]


async def until_read(wire, key, value):
    """Wait for the key to have that value, or with None, none."""
    expected = MISS if value is None else value_reply(key, value)
    async with asyncio.timeout(10):
        while await wire.ask(b"get %b\r\n" % key) != expected:
            await asyncio.sleep(0.002)


async def catch_up(wire):
    """A cas waits for the feed. This one stores nothing."""
    assert await wire.ask(b"cas never-stored 0 0 1 1\r\nv\r\n") == b"NOT_FOUND\r\n"


async def check_agreement(one, two):
    """What every feed must do for two gateways that remember absences."""
    for key in (b"a", b"b", b"c", b"d"):
        await until_read(two, key, None)
        await one.ask(b"set %b 0 0 2\r\nv1\r\n" % key)
        await until_read(two, key, b"v1")
        await one.ask(b"append %b 0 0 1\r\n+\r\n" % key)
        await until_read(two, key, b"v1+")

    token = await two.cas_of(b"a")
    await one.ask(b"set a 0 0 5\r\nother\r\nset a 0 0 3\r\nv1+\r\n")
    await catch_up(one)
    assert await two.ask(b"cas a 0 0 2 %d\r\nv2\r\n" % token) == b"EXISTS\r\n"
    token = await two.cas_of(b"a")
    assert await two.ask(b"cas a 0 0 2 %d\r\nv2\r\n" % token) == b"STORED\r\n"
    await until_read(one, b"a", b"v2")
    await two.ask(b"delete b\r\n")
    await until_read(one, b"b", None)

    await one.ask(b"set own 7 0 1\r\n1\r\nincr own 1\r\n")
    await catch_up(one)
    assert (await one.ask(b"me own\r\n")).startswith(b"ME own")
    assert [(await each.stats())["feed_gaps"] for each in (one, two)] == [0, 0]
