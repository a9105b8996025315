import asyncio
import contextlib
from collections import Counter
from collections.abc import AsyncIterator, Hashable


class KeyLocks:
    """A lock for each key in use, granted in the order of asking."""

    def __init__(self) -> None:
        self.idle = asyncio.Event()
        self.idle.set()
        self._locks: dict[Hashable, asyncio.Lock] = {}
        self._users: Counter[Hashable] = Counter()

    @contextlib.asynccontextmanager
    async def hold(self, key: Hashable) -> AsyncIterator[None]:
        self._users[key] += 1
        self.idle.clear()
        try:
            async with self._locks.setdefault(key, asyncio.Lock()):
                yield
        finally:
            self._users[key] -= 1
            if not self._users[key]:
                del self._users[key], self._locks[key]
            if not self._users:
                self.idle.set()
