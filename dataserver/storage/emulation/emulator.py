"""An emulated device in a running server, and its own record of whom it has served."""

import asyncio
import time
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from microfuge.core.profile import LARGE_IO_BYTES
from microfuge.dataserver.storage.emulation.channels import Channels
from microfuge.dataserver.storage.emulation.models import DeviceModel
from microfuge.dataserver.storage.emulation.table_log import TableLog

POLL_SECONDS = 0.02
"""About the time in which a real disk writes one table."""


@dataclass(slots=True)
class DeviceUse:
    """A tenant's totals. Seconds are of the whole device. Those of interference are nobody's."""

    ios: int = 0
    request_seconds: float = 0.0
    background_seconds: float = 0.0
    background_written_bytes: int = 0
    compactions: int = 0


class Emulator:
    """Gives time to requests' IOs, and to each tenant's flushes and compactions as they happen."""

    def __init__(self, model: DeviceModel) -> None:
        self.model = model
        self.channels = Channels(model.channels, model.interference)
        self.use: defaultdict[str, DeviceUse] = defaultdict(DeviceUse)
        self._logs: dict[str, TableLog] = {}

    def book(self, tenant: str, write: bool, size_bytes: float, now: float) -> float:
        """Return when a request's IO that arrives now will end."""
        use, before = self.use[tenant], self.channels.served_seconds
        ends_at = self._book(use, write, size_bytes, now)
        use.request_seconds += self.channels.served_seconds - before
        return ends_at

    def attach(self, tenant: str, folder: Path) -> None:
        """Put the LevelDB in a folder on this device."""
        self._logs[tenant] = TableLog(folder)

    def book_background(self, now: float) -> None:
        """Queue what the LevelDBs have newly flushed and compacted. Later requests wait for it."""
        for tenant, log in self._logs.items():
            use, before = self.use[tenant], self.channels.served_seconds
            for write, size_bytes in log.new_ios():
                use.background_written_bytes += size_bytes if write else 0
                for offset in range(0, size_bytes, LARGE_IO_BYTES):
                    self._book(use, write, min(size_bytes - offset, LARGE_IO_BYTES), now)
            use.background_seconds += self.channels.served_seconds - before
            use.compactions = log.compactions

    async def follow_databases(self) -> None:
        """Book background work until cancelled."""
        while True:
            await asyncio.sleep(POLL_SECONDS)
            self.book_background(time.monotonic())

    def _book(self, use: DeviceUse, write: bool, size_bytes: float, now: float) -> float:
        use.ios += 1
        ends_at = now
        for seconds in self.model.commands(write, size_bytes):
            ends_at = max(ends_at, self.channels.book(write, seconds, now))
        return ends_at
