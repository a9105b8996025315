"""Read-through: one store read for each missing key, shared by all who want it.

Only the store's own call runs in a task. The rest is callbacks, so that a rejection, which comes
when the process is busiest, costs as little as it can.
"""

import asyncio
import time
from collections import Counter
from functools import partial

from microfuge.core.deadlines import Deadline
from microfuge.core.errors import Rejected, StoreBusy, StoreError
from microfuge.core.record import Record
from microfuge.pipeline.arrivals import Arrival, Observer
from microfuge.pipeline.cache import Cache, Entry, Miss
from microfuge.pipeline.timeouts import Timeouts
from microfuge.pipeline.waiters import Answer, PageCollector, Waiter
from microfuge.scheduler.choice import read_ticket
from microfuge.scheduler.handle import PagePart, Scheduler, TicketHandle
from microfuge.scheduler.meter import OutcomeMeter
from microfuge.scheduler.policy.classifier import UNCLASSED, ClassName
from microfuge.scheduler.policy.ticket import Kind, Outcome
from microfuge.stores.base import Store

BUSY_RETRIES = 2  # each refusal has lowered the limit, so the next try is likely to get in
# To cancel a query, a database starts a process. A cheap one is better left to finish.
CANCEL_AFTER_SECONDS = 0.005


class _Fill:
    """One read of the store, from its ticket to its answer."""

    task: "asyncio.Task[None] | None" = None
    sent = timed_out = False

    def __init__(self, first: Waiter, handle: TicketHandle) -> None:
        self.key, self.class_name, self.lease = first.key, first.class_name, first.lease
        self.budget = first.deadline.budget
        self.handle = handle
        self.waiters: dict[Waiter, None] = {}
        self.arrival = Arrival(Kind.READ)

    def time_out(self) -> None:
        self.timed_out = True
        if self.task:
            self.task.cancel()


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
        self.counters = Counter({"store_reads": 0, "shared_reads": 0, "background_fills": 0})
        self._cache = cache
        self._meter = meter
        self._scheduler = scheduler
        self._store = store
        self._timeout = timeout
        self._observer = observer
        self._joinable: dict[bytes, _Fill] = {}
        self._fills: set[_Fill] = set()
        self._pages = PageCollector(store.read_nodes, self._ask)
        self._timeouts = Timeouts()
        self._closed = False

    async def get(
        self,
        key: bytes,
        deadline: Deadline,
        timeout: float,
        *,
        batch: int = 0,
        class_name: ClassName = UNCLASSED,
    ) -> Entry | None:
        """Raises `Rejected`, nearly always at once, or `StoreError` within `timeout`."""
        give_up_at = time.monotonic() + timeout
        cached = await self._cache.get(key, deadline.budget)
        if not isinstance(cached, Miss):
            return cached
        answered, answers = asyncio.Event(), list[Answer]()

        def on_answer(answer: Answer) -> None:
            answers.append(answer)
            answered.set()

        waiter = Waiter(key, deadline, on_answer, class_name, batch)
        waiter.lease = cached.lease
        self.fetch(waiter, give_up_at - time.monotonic())
        try:
            await answered.wait()
        finally:
            waiter.cancel()
        match answers.pop():
            case Rejected() as rejection:
                raise Rejected(rejection.reason)  # it may be a whole multi-get's
            case Exception() as error:
                try:
                    raise error
                finally:
                    del error  # its traceback has this frame
            case entry:
                return entry

    def fetch(self, waiter: Waiter, timeout: float) -> None:
        """Read a key that the cache has just missed. The answer never comes before this returns."""
        if waiter.batch and waiter.deadline.hard:
            self._pages.add(waiter)
        else:
            self._ask(waiter, None)
        if waiter.is_waiting:
            waiter.timeouts = self._timeouts.add(waiter, timeout)

    def outdate(self, key: bytes) -> None:
        """A write has ended: a read sent before now may neither fill nor gain waiters."""
        fill = self._joinable.get(key)
        if fill is not None and fill.sent:
            del self._joinable[key]

    def outdate_all(self, prefix: bytes = b"") -> None:
        for key in [key for key in self._joinable if key.startswith(prefix)]:
            self.outdate(key)

    async def close(self) -> None:
        self._closed = True
        tasks = [fill.task for fill in self._fills if fill.task]
        for fill in list(self._fills):
            self._cancel(fill)
        await asyncio.gather(*tasks, return_exceptions=True)

    def _ask(self, waiter: Waiter, page: PagePart | None) -> None:
        joined = self._fill_to_join(waiter)
        try:
            fill = joined or self._new_fill(waiter)
        except Exception as error:
            asyncio.get_running_loop().call_soon(waiter.finish, error)
            return
        fill.budget = min(fill.budget, waiter.deadline.budget)
        fill.waiters[waiter] = None
        waiter.accepted, waiter.on_leave = False, partial(self._left, fill)
        fill.handle.add(waiter.deadline, waiter.hear, page)
        if joined is None:
            fill.handle.when_turn(partial(self._take_turn, fill))

    def _new_fill(self, waiter: Waiter) -> _Fill:
        if self._closed:
            raise StoreError("the read was cancelled")
        nodes = self._store.read_nodes(waiter.key)
        fill = _Fill(waiter, read_ticket(self._scheduler, nodes, waiter.class_name))
        self._joinable[waiter.key] = fill
        self._fills.add(fill)
        return fill

    def _fill_to_join(self, waiter: Waiter) -> _Fill | None:
        if (fill := self._joinable.get(waiter.key)) is None:
            return None
        if not fill.sent:
            fill.lease = waiter.lease
        elif waiter.lease is None or waiter.lease != fill.lease:
            return None  # another process may have written since it was sent
        self.counters["shared_reads"] += 1
        return fill

    def _left(self, fill: _Fill, waiter: Waiter, given_up: bool) -> None:
        del fill.waiters[waiter]
        if fill.waiters:
            return
        # After its only reader was rejected, a read goes on in the background.
        if not fill.sent and (given_up or waiter.accepted):
            self._cancel(fill)
        elif given_up and self._store.cancels_reads:
            asyncio.get_running_loop().call_later(CANCEL_AFTER_SECONDS, self._abandon, fill)

    def _abandon(self, fill: _Fill) -> None:
        if not fill.waiters:
            self._cancel(fill)

    def _take_turn(self, fill: _Fill) -> None:
        if not fill.handle.dropped:
            fill.task = asyncio.create_task(self._read(fill))
            return
        for waiter in self._end(fill):
            if waiter.accepted and waiter.deadline.hard:
                waiter.hear(Rejected("would be late"))
            elif waiter.is_waiting:  # it joined as the ticket was being dropped
                asyncio.get_running_loop().call_soon(self._ask_again, waiter)

    def _ask_again(self, waiter: Waiter) -> None:
        if waiter.is_waiting:
            self._ask(waiter, None)

    async def _read(self, fill: _Fill) -> None:
        if fill not in self._fills:
            return  # cancelled since it was granted
        fill.sent, asked_at = True, time.monotonic()
        self.counters["store_reads"] += 1
        if any(waiter.is_waiting for waiter in fill.waiters):
            self._meter.queue_wait.add(asked_at - fill.arrival.at)
        else:
            self.counters["background_fills"] += 1
        answer: Answer
        try:
            answer = self._keep(fill, await self._call(fill, asked_at), asked_at)
        except asyncio.CancelledError:
            fill.handle.release(Outcome.TIMED_OUT if fill.timed_out else Outcome.ABANDONED)
            answer = StoreError(
                "the store timed out" if fill.timed_out else "the read was cancelled"
            )
        except Exception as error:
            answer = error
        for waiter in self._end(fill):
            if isinstance(answer, StoreBusy) and waiter.refusals < BUSY_RETRIES:
                waiter.refusals += 1
                self._ask_again(waiter)
            else:
                waiter.finish(answer)
        del answer  # an error's traceback has this frame

    async def _call(self, fill: _Fill, asked_at: float) -> Record | None:
        timeouts = self._timeouts.add(fill, self._timeout)
        try:
            record = await self._store.get_from(fill.handle.node, fill.key)
        except StoreBusy as refusal:
            fill.handle.release(Outcome.REFUSED, refusal.retry_after)
            raise
        except TimeoutError:
            fill.handle.release(Outcome.TIMED_OUT)
            raise StoreError("the store timed out") from None
        finally:
            timeouts.pop(fill, None)
            seconds = fill.arrival.service = time.monotonic() - asked_at
            self._meter.store_latency[Kind.READ].add(seconds)
        fill.handle.release(Outcome.ANSWERED, seconds)
        self._cache.note_call(fill.class_name, seconds)
        return record

    def _keep(self, fill: _Fill, record: Record | None, asked_at: float) -> Entry | None:
        entry = None
        if record is not None:
            fill.arrival.size = len(record.value)
            entry = self._cache.stamp(Entry.from_record(record, asked_at), written=False)
            entry = self._cache.recognise(fill.key, entry)
        if self._joinable.get(fill.key) is fill and fill.lease is not None:
            self._cache.fill(fill.key, entry, fill.budget, asked_at, fill.lease)
        return entry

    def _cancel(self, fill: _Fill) -> None:
        if fill.sent and fill.task:
            self._detach(fill)
            fill.task.cancel()
        else:
            for waiter in self._end(fill):
                waiter.finish(StoreError("the read was cancelled"))

    def _end(self, fill: _Fill) -> list[Waiter]:
        """Give its ticket back, and return those who were waiting."""
        waiters, fill.waiters, fill.task = list(fill.waiters), {}, None
        for waiter in waiters:
            waiter.on_leave = None
        if fill in self._fills:
            self._fills.remove(fill)
            self._detach(fill)
            fill.handle.when_turn(None)
            fill.handle.release()
            if self._observer:
                self._observer(fill.arrival)
        return waiters

    def _detach(self, fill: _Fill) -> None:
        """Stop it from gaining waiters."""
        if self._joinable.get(fill.key) is fill:
            del self._joinable[fill.key]
