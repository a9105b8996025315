"""A store, read directly through a limit on the calls in progress, as a connection pool sets."""

import asyncio
import math
from collections import OrderedDict
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from microfuge.bench.load.targets.base import Target
from microfuge.core.errors import Rejected
from microfuge.stores import open_store

T = TypeVar("T")


class PooledStore(Target):
    """First come, first served, and blind to deadlines."""

    newest_first = False

    def __init__(self, url: str, limit: int) -> None:
        self._store = open_store(url)
        self._free = limit
        self._waiting: OrderedDict[asyncio.Future[None], None] = OrderedDict()
        self._calls: set[asyncio.Task[Any]] = set()

    async def open(self) -> None:
        await self._store.open()

    async def close(self) -> None:
        for call in self._calls:
            call.cancel()
        await asyncio.gather(*self._calls, return_exceptions=True)
        await self._store.close()

    async def get(self, key: bytes, deadline: float) -> bytes | None:
        record = await self._call(lambda: self._store.get(key), deadline)
        return record.value if record else None

    async def set(self, key: bytes, value: bytes, deadline: float) -> None:
        await self._call(lambda: self._store.put(key, value))

    async def delete(self, key: bytes) -> None:
        await self._call(lambda: self._store.delete(key))

    async def _call(
        self, start: Callable[[], Coroutine[Any, Any, T]], deadline: float = math.inf
    ) -> T:
        if self._free:
            self._free -= 1
        else:
            await self._wait(deadline)
        # The store goes on with a call whose caller has given up, so that call keeps its place.
        call = asyncio.create_task(start())
        self._calls.add(call)
        call.add_done_callback(self._ended)
        return await asyncio.shield(call)

    async def _wait(self, deadline: float) -> None:
        turn: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._waiting[turn] = None
        try:
            await turn
        except asyncio.CancelledError:
            self._waiting.pop(turn, None)
            if not turn.cancelled():
                self._pass_on()
            raise

    def _ended(self, call: "asyncio.Task[Any]") -> None:
        self._calls.discard(call)
        self._pass_on()

    def _pass_on(self) -> None:
        while self._waiting:
            turn, _ = self._waiting.popitem(last=self.newest_first)
            if not turn.done():
                return turn.set_result(None)
        self._free += 1
        return None


class CarefulStore(PooledStore):
    """What a careful team does today, given a true account of its store.

    The limit is one above the store's slots, which hides the round trip and leaves the queue here.
    The newest read goes first, and a waiting read is dropped once it has less than a mean service
    time left. In a simulated sweep of order, limit and margin, this was best or close throughout.
    """

    newest_first = True

    def __init__(self, url: str, slots: int, service_time: float, limit: int | None = None) -> None:
        super().__init__(url, limit or slots + 1)
        self._margin = service_time

    async def _wait(self, deadline: float) -> None:
        try:
            async with asyncio.timeout(None if deadline == math.inf else deadline - self._margin):
                await super()._wait(deadline)
        except TimeoutError:
            raise Rejected("expired") from None
