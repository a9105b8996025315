"""Each period, reads the nodes' reports, plans, and writes their shares.

A standby plans too, and is ready to take over. The reports are read and not watched, so that a slow
round skips some and never falls behind. Reading, planning and writing are three jobs, so that in a
large cluster the planning does not wait for etcd.
"""

import asyncio
import contextlib
import time
from collections.abc import Iterator, Mapping

from microfuge.dataserver.cluster import state
from microfuge.dataserver.cluster.controller.history import History
from microfuge.dataserver.cluster.controller.sharing import Sharing
from microfuge.dataserver.cluster.etcd.client import Condition, Entry, Etcd, Put
from microfuge.dataserver.cluster.etcd.lease import LeasedKey
from microfuge.dataserver.cluster.etcd.mirror import Mirror
from microfuge.dataserver.cluster.tasks import Trouble

READ_SECONDS = 15.0
"""For all the reports or all the shares, which can be many megabytes."""
MAX_CHANGES, MAX_CHANGE_BYTES = 100, 1 << 20
"""In one transaction. etcd allows 128, and 1.5 MB."""


class Publisher:
    def __init__(
        self, etcd: Etcd, seat: LeasedKey, mirror: Mirror, sharing: Sharing, history: History
    ) -> None:
        self.outdated = asyncio.Event()
        """Set it for a round ahead of time."""
        self.round_seconds = 0.0
        self._etcd, self._seat, self._mirror = etcd, seat, mirror
        self._sharing, self._history = sharing, history
        self._reports: dict[str, Entry] = {}
        self._read = asyncio.Event()
        self._wanted: dict[str, bytes] = {}
        self._planned = asyncio.Event()
        self._stored: dict[str, bytes] = {}
        self._stored_under: Condition | None = None
        """The election in which `_stored` is known to be what etcd has."""

    async def read(self) -> None:
        trouble = Trouble()
        while True:
            self.outdated.clear()
            started_at = time.monotonic()
            with trouble:
                self._reports, revision = await self._etcd.read(state.REPORTS, READ_SECONDS)
                self._history.observe(state.REPORTS, self._reports, revision)
                self._read.set()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(started_at + self._sharing.period - time.monotonic()):
                    await asyncio.sleep(2 * self.round_seconds)  # Early rounds take half a core.
                    await self.outdated.wait()

    async def plan(self) -> None:
        trouble, started_at = Trouble(), time.monotonic() - self._sharing.period
        while await self._read.wait():
            self._read.clear()
            before, started_at = started_at, time.monotonic()
            with trouble:
                # After a pause, the reports still tell of one period.
                await self._plan(min(max(started_at - before, 1e-3), 2 * self._sharing.period))
            self.round_seconds = time.monotonic() - started_at

    async def publish(self) -> None:
        trouble = Trouble()
        while await self._planned.wait():
            self._planned.clear()
            if self._seat.entry:
                with trouble:
                    await self._publish(self._wanted, self._seat.still_held)

    async def _plan(self, seconds: float) -> None:
        # In a thread, since a large cluster's round would hold up a failover.
        shares = await asyncio.to_thread(
            self._sharing.round, self._mirror.entries | self._reports, seconds
        )
        self._wanted = {state.SHARES + node: value for node, value in shares.items()}
        self._wanted[state.QUOTAS] = state.Shares(tenants=dict(self._sharing.tenants)).encode()
        self._planned.set()

    async def _publish(self, wanted: Mapping[str, bytes], elected: Condition) -> None:
        is_known, self._stored_under = self._stored_under == elected, None
        if not is_known:
            entries, _ = await self._etcd.read(state.SHARES, READ_SECONDS)
            self._stored = {name: entry.value for name, entry in entries.items()}
        changes: dict[str, Put | None] = dict.fromkeys(self._stored.keys() - wanted.keys())
        changes |= {name: Put(x) for name, x in wanted.items() if x != self._stored.get(name)}
        for part in _transactions(changes):
            self._history.count(sum(len(put.value) for put in part.values() if put))
            if not await self._etcd.commit(part, [elected]):
                return
        self._stored, self._stored_under = dict(wanted), elected


def _transactions(changes: Mapping[str, Put | None]) -> Iterator[dict[str, Put | None]]:
    part: dict[str, Put | None] = {}
    room = MAX_CHANGE_BYTES
    for name, put in changes.items():
        size_bytes = len(put.value) if put else 0
        if part and (size_bytes > room or len(part) == MAX_CHANGES):
            yield part
            part, room = {}, MAX_CHANGE_BYTES
        part[name], room = put, room - size_bytes
    if part:
        yield part
