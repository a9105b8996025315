"""Write-through: the store first, then the cache, then the acknowledgement.

A key's writes run one at a time, in the order they came. One that times out is reported as
unknown, yet keeps its key until the store answers, so that it cannot land on top of a later one.
"""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from microfuge.core.deadlines import NO_DEADLINE
from microfuge.core.errors import OutcomeUnknown, Rejected, StoreBusy, StoreError
from microfuge.core.record import MAX_STORE_SECONDS, Record
from microfuge.pipeline.arrivals import Arrival, Observer
from microfuge.pipeline.cache import Cache, Entry
from microfuge.pipeline.following import Following
from microfuge.pipeline.reads import Reads
from microfuge.scheduler.handle import Scheduler, TicketHandle
from microfuge.scheduler.meter import OutcomeMeter
from microfuge.scheduler.policy.ticket import Kind, Outcome
from microfuge.stores.base import Store

MAX_PENDING_WRITES = 50_000
MAX_PENDING_BYTES = 256 * 1024 * 1024
MAX_SWAP_ATTEMPTS = 32

T = TypeVar("T")
Change = Callable[[Entry | None], Entry | None]
"""Maps what a key holds to what it is to hold; None is absent. It may be called again.

Returning the argument itself writes nothing. An entry with a cas of 0 gets a new one.
"""
_Send = Callable[[], Awaitable[tuple[Entry | None, T]]]
"""Calls the store, and returns what the key now holds and the writer's result."""


@dataclass(slots=True)
class _KeyLock:
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    writers: int = 0
    outdated: bool = False
    """Another process has written the key since the write under way was sent."""


class Writes:
    def __init__(
        self,
        cache: Cache,
        reads: Reads,
        meter: OutcomeMeter,
        scheduler: Scheduler,
        store: Store,
        timeout: float,
        observer: Observer | None = None,
    ) -> None:
        self.counters = Counter({"store_writes": 0})
        self.following = Following()
        self._cache = cache
        self._reads = reads
        self._meter = meter
        self._scheduler = scheduler
        self._store = store
        self._timeout = timeout
        self._observer = observer
        self._key_locks: dict[bytes, _KeyLock] = {}
        self._tasks: set[asyncio.Task[object]] = set()
        self._pending_bytes = 0

    async def put(self, key: bytes, entry: Entry, budget: float) -> Entry:
        entry = self._cache.stamp(entry, written=True)

        async def send() -> tuple[Entry | None, Entry]:
            record = _record(entry)
            if record is None:
                await self._announced(key, self._store.delete(key))
            else:
                put = self._store.put(key, record.value, flags=record.flags, ttl=record.ttl)
                await self._announced(key, put)
            return entry, entry

        return await self._write(key, send, budget, len(entry.value))

    async def delete(self, key: bytes) -> bool:
        async def send() -> tuple[None, bool]:
            return None, await self._announced(key, self._store.delete(key))

        return await self._write(key, send, math.inf, 0)

    async def update(
        self, key: bytes, change: Change, budget: float, size: int, *, has_cas: bool = False
    ) -> Entry | None:
        """Apply `change` to what the store holds, never to a copy, and return the result."""

        async def send() -> tuple[Entry | None, Entry | None]:
            # Only the feed can tell that a value was changed, and changed back.
            if has_cas and (caught_up := self.following.catch_up()):
                await asyncio.shield(caught_up)
            for _ in range(MAX_SWAP_ATTEMPTS):
                applied, entry = await self._try_change(key, change)
                if applied:
                    return entry, entry
            raise StoreError("other writers kept changing the key; nothing was written")

        return await self._write(key, send, budget, size)

    def outdate(self, key: bytes) -> None:
        """Another process has written the key, perhaps after the write that is under way here."""
        if key_lock := self._key_locks.get(key):
            key_lock.outdated = True

    async def close(self) -> None:
        """Give the writes under way their timeout to end."""
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=self._timeout)
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _try_change(self, key: bytes, change: Change) -> tuple[bool, Entry | None]:
        asked_at = time.monotonic()
        seen = await self._store.get(key)
        old = None
        if seen is not None:
            old = self._cache.stamp(Entry.from_record(seen, asked_at), written=False)
            old = self._cache.recognise(key, old)
        new = change(old)
        if new is old:
            return True, old
        if new is not None and new.cas == 0:
            new = self._cache.stamp(new, written=True)
        if seen and old and new and new.expires_at == old.expires_at:
            record = Record(new.value, new.flags, seen.ttl)
            swap = self._store.swap(key, seen, record, keep_ttl=True)
        else:
            swap = self._store.swap(key, seen, new and _record(new))
        return await self._announced(key, swap), new

    async def _announced(self, key: bytes, write: Awaitable[T]) -> T:
        try:
            return await write
        finally:
            self.following.announce(key)

    async def _write(self, key: bytes, send: _Send[T], budget: float, size: int) -> T:
        if len(self._tasks) >= MAX_PENDING_WRITES or self._pending_bytes > MAX_PENDING_BYTES:
            raise Rejected("queue full")
        sent = asyncio.Event()
        key_lock = self._key_locks.setdefault(key, _KeyLock())
        task = asyncio.create_task(self._run(key, key_lock, send, budget, size, sent))
        key_lock.writers += 1
        self._pending_bytes += size
        self._tasks.add(task)
        task.add_done_callback(partial(self._ended, key, size))

        await asyncio.wait([task], timeout=self._timeout)
        if task.done():
            try:
                return task.result()
            finally:
                del task  # an exception that it holds has this frame in its traceback
        if not sent.is_set():
            task.cancel()
            raise StoreError("the store is busy; nothing was written")
        self._invalidate(key)
        raise OutcomeUnknown("the store timed out; the outcome is unknown")

    async def _run(
        self,
        key: bytes,
        key_lock: _KeyLock,
        send: _Send[T],
        budget: float,
        size: int,
        sent: asyncio.Event,
    ) -> T:
        async with key_lock.lock:
            handle = self._scheduler.new_ticket(self._store.node(key), Kind.WRITE)
            arrival = Arrival(Kind.WRITE, size)
            try:
                handle.add(NO_DEADLINE, lambda _: None)
                await handle.turn()
                if handle.dropped:
                    raise Rejected("queue full")
                sent.set()
                key_lock.outdated = False
                self.counters["store_writes"] += 1
                return await self._apply(key, handle, send, budget, arrival)
            finally:
                handle.release()
                if self._observer:
                    self._observer(arrival)

    async def _apply(
        self, key: bytes, handle: TicketHandle, send: _Send[T], budget: float, arrival: Arrival
    ) -> T:
        asked_at = time.monotonic()
        loop = asyncio.get_running_loop()
        timer = loop.call_later(self._timeout, handle.release, Outcome.TIMED_OUT)
        try:
            async with asyncio.timeout(self._timeout + MAX_STORE_SECONDS):
                entry, result = await send()
        except StoreBusy as refusal:
            handle.release(Outcome.REFUSED, refusal.retry_after)
            raise
        except BaseException:
            self._invalidate(key)
            raise
        finally:
            timer.cancel()
            arrival.service = time.monotonic() - asked_at
            self._meter.store_latency[Kind.WRITE].add(arrival.service)
        handle.release(Outcome.ANSWERED, arrival.service)
        self._reads.outdate(key)
        if self._key_locks[key].outdated:
            self._cache.drop(key)
        else:
            await self._cache.written(key, entry, budget, asked_at)
        return result

    def _invalidate(self, key: bytes) -> None:
        self._reads.outdate(key)
        self._cache.drop(key)

    def _ended(self, key: bytes, size: int, task: "asyncio.Task[object]") -> None:
        self._tasks.discard(task)
        self._pending_bytes -= size
        key_lock = self._key_locks[key]
        key_lock.writers -= 1
        if key_lock.writers == 0:
            del self._key_locks[key]
        if not task.cancelled():
            task.exception()  # reported to the writer, unless that gave up long ago


def _record(entry: Entry) -> Record | None:
    """Return the entry as a store takes it, or None if it has expired already."""
    if entry.expires_at == math.inf:
        return Record(entry.value, entry.flags)
    ttl = entry.expires_at - time.monotonic()
    return Record(entry.value, entry.flags, ttl) if ttl > 0 else None
