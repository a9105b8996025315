"""Deletes the partitions that have moved away from a node, as far as `retention` allows."""

import asyncio
import time

from microfuge.dataserver.cluster import retention, state
from microfuge.dataserver.cluster.etcd.client import Etcd
from microfuge.dataserver.cluster.node.replicas import Replicas
from microfuge.dataserver.cluster.replication.storage import prefix_of
from microfuge.dataserver.cluster.state import ClusterMap, Member
from microfuge.dataserver.cluster.tasks import Trouble
from microfuge.dataserver.server.tenant import TenantState

LOOK_SECONDS = 1.0
"""How long one look at etcd is relied on, and the wait before trying again."""


class Purger:
    def __init__(self, replicas: Replicas, etcd: Etcd) -> None:
        self._replicas = replicas
        self._local = replicas.local
        self._etcd = etcd
        self._looked_at = -LOOK_SECONDS
        self._map: ClusterMap | None = None
        self._members: dict[str, Member] = {}

    async def run(self) -> None:
        replicas, trouble = self._replicas, Trouble()
        while await replicas.map_changed.wait():
            replicas.map_changed.clear()
            while moved := sorted(filter(self._has_moved, replicas.maybe_held)):
                for number in moved:
                    with trouble:
                        await self._purge(number)
                if replicas.maybe_held.intersection(moved):
                    await asyncio.sleep(LOOK_SECONDS)

    def _has_moved(self, number: int) -> bool:
        current = self._replicas.map
        partition = current.partitions[number]
        return current.health(partition) == "whole" and not partition.involves(self._replicas.me)

    async def _may_delete(self, number: int) -> bool:
        me, known = self._replicas.me, self._replicas.map
        is_behind = self._map is not None and self._map.serial < known.serial
        if is_behind or time.monotonic() > self._looked_at + LOOK_SECONDS:
            self._looked_at, self._map = time.monotonic(), None
            entries, _ = await self._etcd.read(state.MAP, before=state.NODES)
            self._members = Member.under(state.MEMBERS, entries)
            self._map = ClusterMap.at(state.MAP, entries)
        if self._map is None or self._map != self._replicas.map:
            return False
        return retention.is_whole_without(me, number, self._map, self._members)

    async def _purge(self, number: int) -> None:
        for tenant in list(self._local.node.tenants.values()):
            if not (await self._may_delete(number) and await self._purge_tenant(tenant, number)):
                return
        if await self._may_delete(number):
            for item, source in list(self._local.marks[number].items()):
                self._local.settle(number, item, source)
            self._replicas.maybe_held.discard(number)

    async def _purge_tenant(self, tenant: TenantState, number: int) -> bool:
        """Return whether it has no records left."""
        start: bytes | None = b""
        count, holders = 0, ", ".join(self._replicas.partitions[number].replicas)
        try:
            while start is not None:
                entries, start = await self._local.page(tenant, number, start)
                if entries:
                    if not await self._may_delete(number):
                        return False
                    count += len(entries)
                    await self._local.store(tenant, [(key, None) for key, _ in entries])
                    await self._replicas.pacer.pay_for(entries)
        finally:
            if count:
                what = f"{count} records of the tenant {tenant.name} in partition {number}"
                retention.log_deletion(what, f"it is whole on {holders}")
        if count:  # Or the room that the move was to win would stay taken.
            names = prefix_of(number), prefix_of(number + 1)
            devices = self._local.node.devices
            for engine, device in zip(tenant.keyspace.engines, devices, strict=False):
                await engine.compact(device.compaction_bytes, *names)
        return True
