"""Records when each tenant's requests left the cache for the store, for `microfuge plan`.

A row has a time, a size, a kind and the store's service time: never a key or a value. Rows gather
in memory and a thread writes them, so a slow or full disk costs rows and nothing else.
"""

import asyncio
import contextlib
import errno
import logging
import time
from collections.abc import Iterable
from typing import Self

from microfuge.core.errors import SettingsError
from microfuge.core.settings.schema import RecordSettings
from microfuge.core.units import format_size
from microfuge.gateway.trace_file import TraceFile
from microfuge.pipeline.arrivals import Arrival
from microfuge.scheduler.policy.ticket import Kind

log = logging.getLogger(__name__)

FLUSH_SECONDS = 1.0
MAX_PENDING_BYTES = 4 << 20  # for each tenant: over 100,000 rows
_KINDS = {Kind.READ: b"read", Kind.WRITE: b"write"}


class Trace:
    """One tenant's rows, on their way to its file."""

    def __init__(self, file: TraceFile, epoch: float) -> None:
        self.file = file
        self.counters = {"trace_rows_written": 0, "trace_rows_dropped": 0}
        self.pending = bytearray()
        self.trouble: str | None = None
        self._epoch = epoch

    def add(self, arrival: Arrival) -> None:
        if len(self.pending) >= MAX_PENDING_BYTES:
            self.counters["trace_rows_dropped"] += 1
            return
        time_us, service = round((self._epoch + arrival.at) * 1e6), arrival.service
        service_us = b"" if service is None else b"%d" % max(round(service * 1e6), 1)
        self.pending += b"%d,%d,%b,%b\n" % (time_us, arrival.size, _KINDS[arrival.kind], service_us)

    def add_refused(self, count: int) -> None:
        """Add reads that have just been rejected before they could ask for a ticket."""
        if len(self.pending) >= MAX_PENDING_BYTES:
            self.counters["trace_rows_dropped"] += count
            return
        start = len(self.pending)
        self.add(Arrival(Kind.READ, 0, time.monotonic(), None))
        self.pending += self.pending[start:] * (count - 1)

    def write(self, rows: bytearray) -> tuple[int, str | None]:
        """Return how many of the rows are now in the file, and what kept the others out."""
        try:
            size = self.file.append(rows)
        except OSError as error:
            return 0, error.strerror
        full = f"it has reached record.max_size ({format_size(self.file.max_bytes)})"
        return rows.count(b"\n", 0, size), full if size < len(rows) else None

    def wrote(self, written: int, dropped: int, trouble: str | None) -> None:
        self.counters["trace_rows_written"] += written
        self.counters["trace_rows_dropped"] += dropped
        if trouble != self.trouble:
            if trouble:
                log.warning("%s is losing rows: %s", self.file.path, trouble)
            else:
                log.info("%s is taking rows again", self.file.path)
        self.trouble = trouble


class Recorder:
    def __init__(self, settings: RecordSettings, tenants: Iterable[str]) -> None:
        self.traces: dict[str, Trace] = {}
        self._settings = settings
        # Unix time lines up several gateways' rows. Read once, it cannot step within a run.
        self._epoch = time.time() - time.monotonic()
        self._closing = asyncio.Event()
        for name in tenants:
            self.trace_of(name)

    def trace_of(self, tenant: str) -> Trace | None:
        if self._settings.dir is not None and tenant not in self.traces:
            file = TraceFile(self._settings.dir / f"{tenant}.csv", self._settings.max_size)
            self.traces[tenant] = Trace(file, self._epoch)
        return self.traces.get(tenant)

    async def __aenter__(self) -> Self:
        for trace in self.traces.values():
            try:
                trace.file.append(b"")
            except OSError as error:
                # A full disk may clear, and must not keep the gateway from starting.
                if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                    message = f"cannot record to {trace.file.path}: {error.strerror}"
                    raise SettingsError(message) from None
        self._writer = asyncio.create_task(self._write_until_closed())
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        self._closing.set()
        await self._writer

    async def _write_until_closed(self) -> None:
        last = not self.traces
        while not last:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._closing.wait(), FLUSH_SECONDS)
            last = self._closing.is_set()
            for trace in list(self.traces.values()):
                if trace.pending:
                    rows, trace.pending = trace.pending, bytearray()
                    written, trouble = await asyncio.to_thread(trace.write, rows)
                    trace.wrote(written, rows.count(b"\n") - written, trouble)
