"""Watches a node's disks for faults, and wins back room on one that is full."""

import asyncio
import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

from microfuge.core.errors import StoreError
from microfuge.dataserver.server.tenant import TenantState
from microfuge.dataserver.storage.devices import Device
from microfuge.dataserver.storage.engine import Engine
from microfuge.dataserver.wire import CORRUPT, FAILING, FULL

REST_SECONDS = 1.0

log = logging.getLogger(__name__)


class Disks:
    """A node's devices, each with the LevelDBs that lie on it."""

    def __init__(self, devices: Sequence[Device], tenants: Mapping[str, TenantState]) -> None:
        self._devices = devices
        self._tenants = tenants
        self._logged: list[set[str]] = [set() for _ in devices]

    def engines(self, tier: int) -> Iterator[Engine]:
        for tenant in self._tenants.values():
            yield from tenant.keyspace.engines[tier : tier + 1]

    def faults(self, tier: int) -> set[str]:
        """Any of `FULL`, `FAILING` and `CORRUPT`."""
        found = {FULL} if self._devices[tier].full else set()
        for engine in self.engines(tier):
            if engine.database.write_failure:
                found.add(FAILING)
            if engine.database.damaged:
                found.add(CORRUPT)
        return found

    def check(self) -> None:
        """Measure the room that is left, and log each fault as it begins and ends."""
        for tier, device in enumerate(self._devices):
            device.check_space()
            before, self._logged[tier] = self._logged[tier], self.faults(tier)
            for fault in sorted(self._logged[tier] - before):
                log.warning("the disk of %s is %s", device.folder, fault)
            for fault in sorted(before - self._logged[tier]):
                log.info("the disk of %s is no longer %s", device.folder, fault)

    async def make_room(self) -> None:
        """LevelDB frees what was deleted only as later writes push it down, and none can come."""
        while True:
            began = time.monotonic()
            for tier, device in enumerate(self._devices):
                for engine in (
                    list(self.engines(tier)) if device.full and device.can_compact else ()
                ):
                    if engine.database.has_garbage and not engine.database.write_failure:
                        with suppress(StoreError):
                            await engine.make_room(device.compaction_bytes)
            await asyncio.sleep(REST_SECONDS + time.monotonic() - began)
