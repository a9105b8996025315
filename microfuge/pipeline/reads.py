"""Read-through: one store read for each missing key, shared by all who want it."""

import asyncio
import time
from collections import Counter
from dataclasses import dataclass, field
from functools import partial

from microfuge.core.deadlines import Deadline
from microfuge.core.errors import Rejected, StoreError
from microfuge.pipeline.arrivals import Arrival, Observer
from microfuge.pipeline.cache import Cache, Entry, Miss
from microfuge.scheduler.choice import read_ticket
from microfuge.scheduler.handle import Scheduler, TicketHandle, Verdict
from microfuge.scheduler.meter import OutcomeMeter
from microfuge.scheduler.policy.ticket import Kind, Outcome
from microfuge.stores.base import Store

_Answer = Entry | Miss | Rejected | None
"""A `Miss` here means that the ticket was dropped as a waiter joined, who must ask again."""


@dataclass(slots=True)
class _Fill:
    handle: TicketHandle
    budget: float
    lease: int | None
    task: "asyncio.Task[_Answer] | None" = None
    waiters: set["asyncio.Future[_Answer]"] = field(default_factory=set)
    sent: bool = False
    arrival: Arrival = field(default_factory=partial(Arrival, Kind.READ))


class Reads:
    def __init__(
        self,
        cache: Cache,
        meter: OutcomeMeter,
        scheduler: Scheduler,
        store: Store,
        timeout: float,
        observer: Observer | None = None,
    ) -> None:
        self._meter = meter
        self.counters = Counter({"store_reads": 0, "shared_reads": 0, "background_fills": 0})
        self._cache = cache
        self._scheduler = scheduler
        self._store = store
        self._timeout = timeout
        self._observer = observer
        self._fills: dict[bytes, _Fill] = {}
        self._tasks: set[asyncio.Task[_Answer]] = set()

    async def get(
        self, key: bytes, deadline: Deadline, timeout: float, *, batch: int = 0
    ) -> Entry | None:
        """Raises `Rejected` at once, or `StoreError` within `timeout`.

        The reads of one multi-get share a `batch`; a lone read has 0.
        """
        try:
            async with asyncio.timeout(timeout):
                answer: _Answer = await self._cache.get(key, deadline.budget)
                while isinstance(answer, Miss):
                    answer = await self._wait_for_store(key, deadline, answer.lease)
        except TimeoutError:
            raise StoreError("the store timed out") from None
        if isinstance(answer, Rejected):
            raise Rejected(answer.reason)
        return answer

    def outdate(self, key: bytes) -> None:
        """A write has ended: a read sent before now may neither fill nor gain waiters."""
        fill = self._fills.get(key)
        if fill is not None and fill.sent:
            del self._fills[key]

    def outdate_all(self) -> None:
        self._fills = {key: fill for key, fill in self._fills.items() if not fill.sent}

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _wait_for_store(self, key: bytes, deadline: Deadline, lease: int | None) -> _Answer:
        fill = self._fill_to_join(key, lease) or _Fill(
            read_ticket(self._scheduler, self._store.read_nodes(key)), deadline.budget, lease
        )
        fill.budget = min(fill.budget, deadline.budget)
        waiter: asyncio.Future[_Answer] = asyncio.get_running_loop().create_future()
        fill.waiters.add(waiter)
        fill.handle.add(deadline, partial(_pass_on_rejection, waiter))
        if fill.task is None:
            self._start(key, fill)
        try:
            return await waiter
        finally:
            fill.waiters.discard(waiter)
            # After a rejection the read goes on, in the background.
            if waiter.cancelled() and fill.task and not (fill.waiters or fill.sent):
                self._detach(key, fill)
                fill.task.cancel()
            del waiter  # an exception that it holds has this frame in its traceback

    def _fill_to_join(self, key: bytes, lease: int | None) -> _Fill | None:
        fill = self._fills.get(key)
        if fill is None or fill.handle.dropped:
            return None
        if not fill.sent:
            fill.lease = lease
        elif lease is None or lease != fill.lease:
            return None  # another process may have written since it was sent
        self.counters["shared_reads"] += 1
        return fill

    def _start(self, key: bytes, fill: _Fill) -> None:
        if fill.handle.dropped and all(waiter.done() for waiter in fill.waiters):
            self._release(fill)
            return
        self._fills[key] = fill
        fill.task = asyncio.create_task(self._fetch(key, fill))
        # A task that is cancelled before its first step runs no `finally`.
        fill.task.add_done_callback(partial(self._ended, key, fill))
        self._tasks.add(fill.task)

    async def _fetch(self, key: bytes, fill: _Fill) -> _Answer:
        handle, queued_at = fill.handle, time.monotonic()
        await handle.turn
        if handle.dropped:
            return Miss(fill.lease)
        fill.sent = True
        self.counters["store_reads"] += 1
        asked_at = time.monotonic()
        if all(waiter.done() for waiter in fill.waiters):
            self.counters["background_fills"] += 1
        else:
            self._meter.queue_wait.add(asked_at - queued_at)
        try:
            async with asyncio.timeout(self._timeout):
                record = await self._store.get_from(handle.node, key)
        except TimeoutError:
            handle.release(Outcome.TIMED_OUT)
            raise StoreError("the store timed out") from None
        finally:
            fill.arrival.service = time.monotonic() - asked_at
            current = self._detach(key, fill)
            self._meter.store_latency[Kind.READ].add(fill.arrival.service)
        handle.release(Outcome.ANSWERED, fill.arrival.service)
        entry = None
        if record is not None:
            fill.arrival.size = len(record.value)
            entry = self._cache.stamp(Entry.from_record(record, asked_at), written=False)
        if current and fill.lease is not None:
            self._cache.fill(key, entry, fill.budget, asked_at, fill.lease)
        return entry

    def _ended(self, key: bytes, fill: _Fill, task: "asyncio.Task[_Answer]") -> None:
        self._tasks.discard(task)
        fill.task = None  # its exception leads back here, which would be a cycle
        self._detach(key, fill)
        self._release(fill)
        error = StoreError("the read was cancelled") if task.cancelled() else task.exception()
        for waiter in fill.waiters:
            if waiter.done():
                continue
            if error is None:
                waiter.set_result(task.result())
            else:
                waiter.set_exception(error)

    def _release(self, fill: _Fill) -> None:
        fill.handle.release()
        if self._observer:
            self._observer(fill.arrival)

    def _detach(self, key: bytes, fill: _Fill) -> bool:
        """Stop a fill from gaining waiters, and say whether it was still the key's own."""
        current = self._fills.get(key) is fill
        if current:
            del self._fills[key]
        return current


def _pass_on_rejection(waiter: "asyncio.Future[_Answer]", verdict: Verdict) -> None:
    if isinstance(verdict, Rejected) and not waiter.done():
        waiter.set_result(verdict)
