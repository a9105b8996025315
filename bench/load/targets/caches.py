"""Ways in which an application uses a plain cache."""

import asyncio
import contextlib
from collections import OrderedDict

from microfuge.bench.load.targets.base import Target, value_of
from microfuge.bench.workloads import Kind, Operation
from microfuge.core.errors import MicroFugeError


class CacheAside(Target):
    """Read the cache, then the store. Nobody waits for a fill."""

    def __init__(self, cache: Target, store: Target) -> None:
        self._cache = cache
        self._store = store
        self._fills: set[asyncio.Task[None]] = set()

    async def open(self) -> None:
        await self._cache.open()
        await self._store.open()

    async def close(self) -> None:
        if self._fills:
            await asyncio.wait(self._fills, timeout=1)
        await self._cache.close()
        await self._store.close()

    async def get(self, key: bytes, deadline: float) -> bytes | None:
        value = await self._cache.get(key, deadline)
        if value is None and (value := await self._store.get(key, deadline)) is not None:
            fill = asyncio.create_task(self._fill(key, value, deadline))
            self._fills.add(fill)
            fill.add_done_callback(self._fills.discard)
        return value

    async def set(self, key: bytes, value: bytes, deadline: float) -> None:
        await self._store.set(key, value, deadline)
        await self._cache.set(key, value, deadline)

    async def delete(self, key: bytes) -> None:
        await self._store.delete(key)
        await self._cache.delete(key)

    async def _fill(self, key: bytes, value: bytes, deadline: float) -> None:
        with contextlib.suppress(MicroFugeError):
            await self._cache.set(key, value, deadline)


class FillOnMiss(Target):
    """A cache with no store behind it: a read that misses writes a value of the size it wanted."""

    def __init__(self, cache: Target) -> None:
        self._cache = cache

    async def perform(self, operation: Operation, deadline: float) -> bool:
        found = await self._cache.perform(operation, deadline)
        if not found and operation.kind is Kind.READ:
            await self.set(operation.key, value_of(operation.size), deadline)
        return found

    async def get(self, key: bytes, deadline: float) -> bytes | None:
        return await self._cache.get(key, deadline)

    async def set(self, key: bytes, value: bytes, deadline: float) -> None:
        await self._cache.set(key, value, deadline)

    async def delete(self, key: bytes) -> None:
        await self._cache.delete(key)


class LocalLRU(Target):
    """Exact LRU in the generator's own memory, for where memcached is not installed."""

    def __init__(self, items: int) -> None:
        self._capacity = items
        self._values: OrderedDict[bytes, bytes] = OrderedDict()

    async def get(self, key: bytes, deadline: float) -> bytes | None:
        if key in self._values:
            self._values.move_to_end(key)
        return self._values.get(key)

    async def set(self, key: bytes, value: bytes, deadline: float) -> None:
        self._values[key] = value
        self._values.move_to_end(key)
        if len(self._values) > self._capacity:
            self._values.popitem(last=False)

    async def delete(self, key: bytes) -> None:
        self._values.pop(key, None)
