"""What a node tells the controller of its disks, and how it repairs a damaged LevelDB.

A damaged node is taken out of sync by the controller, cuts out what cannot be read, and catches up
as one that has been away does. So it keeps every record that it can read, and is sent the rest.
"""

import asyncio
import time
from contextlib import suppress

from microfuge.core.errors import StoreError
from microfuge.dataserver.cluster import retention
from microfuge.dataserver.cluster.node.replicas import Replicas
from microfuge.dataserver.cluster.policy.demand import Space
from microfuge.dataserver.cluster.replication.storage import partition_in, prefix_of
from microfuge.dataserver.cluster.tasks import Trouble
from microfuge.dataserver.storage.engine import Engine

WATCH_SECONDS = 0.2
REPAIR_AGAIN_SECONDS = 5.0
MEASURE_SECONDS = 10.0
SPACE_DIGITS = 2
"""So that an idle node's report stays the same while others use its disk."""


class Health:
    """Keeps the faults in the node's membership, and the space in its reports, up to date."""

    def __init__(self, replicas: Replicas) -> None:
        self._replicas = replicas
        self._node = replicas.local.node
        self._space: Space | None = None
        self._measured: tuple[float, bool] = -MEASURE_SECONDS, False

    def publish(self) -> None:
        tiers = range(len(self._node.devices))
        regions = {region for engine in self._engines() for region in engine.database.damaged}
        damaged = {number for region in regions if (number := partition_in(region)) is not None}
        if self._replicas.local.has_lost_marks:
            damaged = set(range(len(self._replicas.partitions)))
        faults = {fault for tier in tiers for fault in self._node.disks.faults(tier)}
        self._replicas.membership.set_faults(frozenset(faults), frozenset(damaged))

    async def watch(self) -> None:
        trouble = Trouble()
        while True:
            self.publish()
            damaged = [engine for engine in self._engines() if engine.database.damaged]
            if damaged and retention.may_repair(self._replicas.me, self._replicas.map):
                with trouble:
                    await self._repair(damaged)
                    continue
                await asyncio.sleep(REPAIR_AGAIN_SECONDS)
            await asyncio.sleep(WATCH_SECONDS)

    async def space(self) -> Space | None:
        now, is_full = time.monotonic(), any(device.full for device in self._node.devices)
        if now > self._measured[0] + MEASURE_SECONDS or is_full or self._measured[1]:
            with suppress(StoreError):
                numbers = sorted(self._replicas.maybe_held)
                self._space = await asyncio.to_thread(self._measure, self._engines(), numbers)
                self._measured = now, is_full
        return self._space

    def _measure(self, engines: list[Engine], numbers: list[int]) -> Space:
        prefixes = [prefix_of(number) for number in numbers]
        sizes = zip(*(each.database.stored_bytes(prefixes) for each in engines), strict=True)
        stored = dict(zip(numbers, map(sum, sizes), strict=True))
        rooms = [device.room_bytes for device in self._node.devices]
        room = min(rooms) if min(rooms) < 0 else sum(rooms)
        return Space(_brief(room), {n: _brief(size) for n, size in stored.items() if size})

    async def _repair(self, damaged: list[Engine]) -> None:
        with self._replicas.closed_to_primaries():
            for engine in damaged:
                await engine.repair()
                retention.log_deletion(
                    f"the unreadable part of the LevelDB in {engine.database.path}",
                    "this node is in sync for no partition, and will be sent what is missing",
                )
        self._replicas.local.has_lost_marks = False

    def _engines(self) -> list[Engine]:
        return [each for tenant in self._node.tenants.values() for each in tenant.keyspace.engines]


def _brief(size_bytes: int) -> int:
    return int(float(f"{size_bytes:.{SPACE_DIGITS}g}"))
