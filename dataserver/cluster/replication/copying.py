"""Brings a new or returning replica up to date, while writes go on.

It is sent every write from the start. Meanwhile the two compare digests a page at a time, and only
the records that differ are sent. Each is read and sent under its key's lock, so it is a value that
every replica has, and it cannot overtake a later write.

A page may show a write that is still under way, and the new replica may match it by chance, as it
does any delete. So the copy is complete only once those writes have ended.

A node with a full disk can take no records, and is sent only the deletes, which may give it room.
"""

import asyncio
import contextlib
import time
from collections.abc import Sequence
from typing import Any

from microfuge.core.errors import StoreError
from microfuge.dataserver.cluster import retention
from microfuge.dataserver.cluster.replication.epoch import PrimaryEpoch
from microfuge.dataserver.cluster.replication.key_locks import KeyLocks
from microfuge.dataserver.cluster.replication.local import Encoded, LocalReplicas, digest
from microfuge.dataserver.cluster.replication.peers import Failure
from microfuge.dataserver.server.tenant import TenantState

RETRY_SECONDS = 0.01
BURST_SECONDS = 0.05
UNFINISHED = "the primary could not finish a write"


class Pacer:
    """Holds all that a node reads for copying to a rate."""

    def __init__(self, bytes_a_second: float, least_bytes: int = 0) -> None:
        self._least_bytes = least_bytes
        self._rate = bytes_a_second
        self._free_at = 0.0

    async def pay_for(self, records: Sequence[Encoded]) -> None:
        size_bytes = max(
            sum(len(key) + len(data or b"") for key, data in records), self._least_bytes
        )
        now = time.monotonic()
        self._free_at = max(self._free_at, now - BURST_SECONDS) + size_bytes / self._rate
        if size_bytes and self._free_at > now:
            await asyncio.sleep(self._free_at - now)


class Copy:
    """Of the partition that `epoch` leads, to one node."""

    def __init__(
        self, epoch: PrimaryEpoch, node: str, local: LocalReplicas, locks: KeyLocks, pacer: Pacer
    ) -> None:
        self._epoch, self._node = epoch, node
        self._local, self._locks, self._pacer = local, locks, pacer
        self._marks = local.marks[epoch.number]
        self._deletes_only = False
        self._deleted = 0

    async def run(self, is_full: bool) -> None:
        epoch, node, self._deletes_only = self._epoch, self._node, is_full
        while isinstance(await epoch.answer(node, epoch.ask(node, "check")), Failure):
            await asyncio.sleep(RETRY_SECONDS)
        epoch.copying = node
        if not is_full:
            epoch.followers.add(node)
        try:
            await self._check_tenants()
            for tenant in list(self._local.node.tenants.values()):  # A later one starts empty.
                await self._copy(tenant)
            if is_full:
                raise StoreError("that node's disk is full")
            for item in list(self._marks):
                async with self._locks.hold(item):
                    if item in self._marks:
                        raise StoreError(UNFINISHED)
        except StoreError as error:
            epoch.end_copy(node, str(error))
        if node in epoch.followers:
            # From here the controller may call it in sync at any moment, so no write may skip it.
            epoch.copying = None
            epoch.note("copied", node)

    async def _check_tenants(self) -> None:
        """Records of one that we lack were deleted in its absence, and must not come back."""
        for name in self._epoch.tenants_of(self._node) - self._local.node.tenants.keys():
            keys, _ = await self._result(self._ask("compare", name, b"", None, []))
            if keys:
                raise StoreError(f"it may have records of the tenant {name}, which this node lacks")

    async def _copy(self, tenant: TenantState) -> None:
        start: bytes | None = b""
        try:
            while start is not None:
                entries, stop = await self._local.page(tenant, self._epoch.number, start)
                digests = [(key, digest(data)) for key, data in entries]
                reply = self._ask("compare", tenant.name, start, stop, digests)
                keys, start = await self._result(reply)
                await self._pacer.pay_for(entries)
                if self._deletes_only:
                    keys = sorted({*keys}.difference(key for key, _ in entries))
                while keys:
                    keys = keys[await self._send(tenant, keys) :]
        finally:
            count, self._deleted = self._deleted, 0
            if count:
                retention.log_deletion(
                    f"{count} records of the tenant {tenant.name} on the node {self._node}",
                    f"they left partition {self._epoch.number} while it was out of sync",
                )

    async def _send(self, tenant: TenantState, keys: list[bytes]) -> int:
        async with contextlib.AsyncExitStack() as held:
            for key in keys:
                await held.enter_async_context(self._locks.hold((tenant.name, key)))
            records = await self._local.fetch(tenant, keys)
            if any((tenant.name, key) in self._marks for key, _ in records):
                raise StoreError(UNFINISHED)
            reply = self._ask("copy", tenant.name, records)
            self._deleted += sum(data is None for _, data in records)
        await self._result(reply)
        await self._pacer.pay_for(records)
        return len(records)

    def _ask(self, name: str, *fields: object) -> asyncio.Future[Any]:
        return self._epoch.ask(self._node, name, *fields)

    async def _result(self, reply: asyncio.Future[Any]) -> Any:
        result = await self._epoch.answer(self._node, reply)
        has_missed = not self._deletes_only and self._node not in self._epoch.followers
        if has_missed or isinstance(result, Failure):
            raise StoreError("it has missed a write")
        return result
