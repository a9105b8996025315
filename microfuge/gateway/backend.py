"""Carries one tenant's requests that the cache cannot answer through the pipeline."""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import Iterator

from microfuge.cache.protocol.request import Op, Status
from microfuge.cache.server.call import Call
from microfuge.cache.storage.miss_costs import MissCosts
from microfuge.cache.storage.table import Table
from microfuge.core.deadlines import Deadline
from microfuge.core.errors import Rejected, StoreError
from microfuge.core.metrics import Metric, Sample
from microfuge.core.settings import Settings
from microfuge.gateway.recorder import Trace
from microfuge.pipeline import Entry, LocalCache, Reads, Writes
from microfuge.pipeline.local_cache import accepts
from microfuge.scheduler.handle import Scheduler
from microfuge.scheduler.meter import REASONS, OutcomeMeter, ticket_samples
from microfuge.stores.base import Store

log = logging.getLogger(__name__)

MAX_MESSAGE_BYTES = 200

Answer = tuple[Status, Entry | None]


class Backend:
    def __init__(
        self,
        table: Table,
        scheduler: Scheduler,
        store: Store,
        settings: Settings,
        tenant: str,
        trace: Trace | None,
    ) -> None:
        cache, timeout = settings.cache, settings.store.timeout
        local = LocalCache(
            table,
            fill_ttl=cache.fill_ttl,
            absent_ttl=cache.absent_ttl,
            max_value_bytes=cache.max_item_size,
        )
        self.rules = settings.tenants[tenant]
        self._tenant = tenant
        self._scheduler = scheduler
        self._timeout = timeout
        self._trace_counters = trace.counters if trace else {}
        observer = trace.add if trace else None
        self._meter = OutcomeMeter()
        self._reads = Reads(local, self._meter, scheduler, store, timeout, observer)
        self._writes = Writes(local, self._reads, self._meter, scheduler, store, timeout, observer)
        self._costs = MissCosts(table.queues) if cache.eviction == "adaptive" else None
        self._tasks: set[asyncio.Task[None]] = set()
        self._flush_timer: asyncio.TimerHandle | None = None
        self._shadowed = Counter(dict.fromkeys(REASONS, 0))
        self._noreply_failed = 0

    def submit(self, call: Call) -> asyncio.Task[None]:
        task = asyncio.create_task(self._answer(call))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def flushed(self, delay: float) -> None:
        """Keep the store reads that are under way at the flush from filling the cache after it."""
        if self._flush_timer is not None:
            self._flush_timer.cancel()
        if delay > 0:
            loop = asyncio.get_running_loop()
            self._flush_timer = loop.call_later(delay, self._reads.outdate_all)
        else:
            self._reads.outdate_all()

    def stats(self) -> dict[str, int]:
        return {
            **{f"reads_{outcome}": count for outcome, count in self._meter.reads.items()},
            "reads_rejected": self._meter.rejections.total(),
            "shadow_rejections": self._shadowed.total(),
            "writes_failed": self._meter.writes["failed"],
            "noreply_failed": self._noreply_failed,
            **self._reads.counters,
            **self._writes.counters,
            **self._scheduler.stats(),
            **self._trace_counters,
        }

    def samples(self, hits: int) -> Iterator[Sample]:
        yield from self._meter.samples(self._tenant, hits)
        yield from ticket_samples(self._tenant, self._scheduler.stats())
        if self.rules.shadow or self._shadowed.total():
            for reason, count in list(self._shadowed.items()):
                yield Metric.SHADOW_REJECTIONS_TOTAL.at(count, tenant=self._tenant, reason=reason)

    async def close(self, timeout: float) -> None:
        """Let the writes of clients that have left reach the store."""
        give_up_at = time.monotonic() + timeout
        while self._tasks and (left := give_up_at - time.monotonic()) > 0:
            await asyncio.wait(self._tasks, timeout=left)
        await self._reads.close()
        await self._writes.close()

    async def _answer(self, call: Call) -> None:
        try:
            status, entry = await (self._read(call) if call.op == Op.GET else self._write(call))
            self._meter.writes["done"] += call.op != Op.GET
        except asyncio.CancelledError:
            return  # its client has left; raised on, it would tie the call and its task in a cycle
        except Exception as error:
            status, entry = self._failure(call, error)
        call.finish(status, *(entry or ()))

    async def _read(self, call: Call) -> Answer:
        deadline = Deadline(call.deadline, call.received_at + call.deadline, call.hard)
        timeout = self._timeout + (0 if call.deadline == math.inf else call.deadline)
        try:
            entry, admitted = await self._fetch(call, deadline, timeout)
        except Rejected as rejection:
            self._meter.rejections[rejection.reason] += 1
            self._note_cost(call, on_time=False)
            if self.rules.on_reject == "miss":
                return Status.NOT_FOUND, None
            raise
        late = time.monotonic() > deadline.due_at
        self._meter.reads["late" if late else "on_time"] += 1
        self._note_cost(call, on_time=admitted and not late)
        return Status.NOT_FOUND if entry is None else Status.DONE, entry

    async def _fetch(
        self, call: Call, deadline: Deadline, timeout: float
    ) -> tuple[Entry | None, bool]:
        """Return the entry, and whether the read was admitted."""
        try:
            return await self._reads.get(call.key, deadline, timeout, batch=call.batch), True
        except Rejected as rejection:
            if not (self.rules.shadow and deadline.hard):
                raise
            self._shadowed[rejection.reason] += 1
        # It goes behind the admitted reads, which then fare as they would without it.
        return await self._reads.get(call.key, Deadline(deadline.budget), timeout), False

    def _note_cost(self, call: Call, *, on_time: bool) -> None:
        if self._costs is not None:
            self._costs.record(call.deadline, on_time=on_time)

    async def _write(self, call: Call) -> Answer:
        if call.cas is None and call.op == Op.DELETE:
            return Status.DONE if await self._writes.delete(call.key) else Status.NOT_FOUND, None
        if call.cas is None and call.op == Op.SET:
            _, value, flags, expires_at = call.decide(None)
            entry = Entry(value, flags, expires_at=expires_at)
            return Status.DONE, await self._writes.put(call.key, entry, call.deadline)
        return await self._update(call)

    async def _update(self, call: Call) -> Answer:
        status = Status.DONE

        def change(old: Entry | None) -> Entry | None:
            nonlocal status
            value, flags, cas, expires_at = old or (None, 0, 0, math.inf)
            shown = call.cas if old and call.cas and accepts(old, call.cas) else cas
            status, value, flags, expires_at = call.decide(value, flags, shown, expires_at)
            if status != Status.DONE:
                return old
            if call.op == Op.DELETE:
                return None
            touch = call.op in (Op.TOUCH, Op.GET_AND_TOUCH)
            return Entry(value, flags, cas if touch else 0, expires_at)

        entry = await self._writes.update(call.key, change, call.deadline, len(call.value))
        return status, entry if status == Status.DONE else None

    def _failure(self, call: Call, error: Exception) -> Answer:
        read = call.op == Op.GET
        if read and isinstance(error, Rejected):
            return _failed(f"rejected {error.reason}", error)

        (self._meter.reads if read else self._meter.writes)["failed"] += 1
        if isinstance(error, Rejected):
            message = f"rejected {error.reason}"
        elif isinstance(error, StoreError):
            message = str(error)
        else:
            log.error("unexpected failure", exc_info=error)
            message = "internal error"
        if call.quiet and not read:
            self._noreply_failed += 1
            log.error("a noreply %s failed: %s", Op(call.op).name.lower(), message)
        else:
            log.warning("a %s failed: %s", "read" if read else "write", message)
        return _failed(message, error)


def _failed(message: str, error: Exception) -> Answer:
    line = " ".join(message.split()).encode("ascii", "replace")
    status = Status.REJECTED if isinstance(error, Rejected) else Status.FAILED
    return status, Entry(line[:MAX_MESSAGE_BYTES])
