"""Our servers inside the test's own event loop, and a store whose calls a test can hold."""

import asyncio
import contextlib
import time

from microfuge.cache.server.server import CacheServer
from microfuge.clients import Record, Store
from microfuge.gateway.server import open_gateway
from tests.support.wire import settings_for


class HeldStore(Store):
    """A dictionary. A call takes effect at once; its reply waits while its kind is held."""

    def __init__(self):
        self.items = {}
        self.calls = []
        self.failure = None
        self.delay = lambda: 0
        self._gates = {}

    def hold(self, *kinds):
        self._gates.update({kind: asyncio.Event() for kind in kinds})

    def release(self, *kinds):
        for kind in kinds or list(self._gates):
            self._gates.pop(kind).set()

    def preload(self, key, value, flags=0, ttl=None):
        self.items[key] = (value, flags, ttl and time.monotonic() + ttl)

    def peek(self, key):
        value, flags, expires_at = self.items.get(key, (None, 0, None))
        ttl = expires_at and expires_at - time.monotonic()
        return None if value is None or (ttl and ttl < 0) else Record(value, flags, ttl)

    def keys_of(self, kind):
        return [key for called, key in self.calls if called == kind]

    async def get(self, key):
        return await self._reply("get", key, lambda: self.peek(key))

    async def put(self, key, value, *, flags=0, ttl=None):
        await self._reply("put", key, lambda: self.preload(key, value, flags, ttl))

    async def delete(self, key):
        return await self._reply(
            "delete", key, lambda: bool(self.peek(key) and self.items.pop(key))
        )

    async def _reply(self, kind, key, apply):
        self.calls.append((kind, key))
        if self.failure:
            raise self.failure
        await asyncio.sleep(self.delay())
        result = apply()
        if gate := self._gates.get(kind):
            await gate.wait()
        await asyncio.sleep(self.delay())
        return result


def cache_server(**sections):
    return CacheServer(settings_for(**sections))


@contextlib.asynccontextmanager
async def gateway_server(backing=None, /, **sections):
    backing = backing or HeldStore()
    async with open_gateway(settings_for(**sections), backing) as server:
        try:
            yield server
        finally:
            if isinstance(backing, HeldStore):
                backing.release()
