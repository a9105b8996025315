"""Which replica takes a tenant's next read. `Windows` decides, and reads wait here."""

import asyncio
import time
from collections.abc import Sequence

from microfuge.core.errors import StoreError
from microfuge.dataserver.cluster.policy.windows import Windows
from microfuge.stores import limits

MAX_WAITING = 16_384


class Selector:
    """Each `choose` that returns, and each `start`, needs an `end`."""

    def __init__(self, windows: Windows[asyncio.Future[str]]) -> None:
        self._windows = windows
        self.start = windows.start

    async def choose(self, nodes: Sequence[str]) -> str:
        if (node := self._windows.choose(nodes)) is not None:
            return node
        if self._windows.waiting >= MAX_WAITING:
            raise StoreError("the tenant has too many reads waiting for a replica")
        turn: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self._windows.wait(turn, nodes)
        try:
            async with asyncio.timeout(limits.BACKSTOP_SECONDS):
                return await asyncio.shield(turn)
        except (TimeoutError, asyncio.CancelledError) as error:
            if turn.done():
                self.end(turn.result(), None)
            else:
                self._windows.withdraw(turn, nodes)
            if isinstance(error, TimeoutError):
                raise StoreError("no replica had room for the read in time") from None
            raise

    def end(self, node: str, latency: float | None) -> None:
        for turn in self._windows.end(node, latency, time.monotonic()):
            turn.set_result(node)
