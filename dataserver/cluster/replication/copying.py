"""Brings a new or returning replica up to date, while writes go on.

It is sent every write from the start. Meanwhile the two compare digests a page at a time, and only
the records that differ are sent. Each is read and sent under its key's lock, so it is a value that
every replica has, and it cannot overtake a later write.

A page may show a write that is still under way, and the new replica may match it by chance, as it
does any delete. So the copy is complete only once those writes have ended.
"""

import asyncio
import contextlib
import time
from collections.abc import Sequence
from typing import Any

from microfuge.core.errors import StoreError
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

    def __init__(self, bytes_a_second: float) -> None:
        self._rate = bytes_a_second
        self._free_at = 0.0

    async def pay_for(self, records: Sequence[Encoded]) -> None:
        size_bytes = sum(len(key) + len(data or b"") for key, data in records)
        now = time.monotonic()
        self._free_at = max(self._free_at, now - BURST_SECONDS) + size_bytes / self._rate
        if size_bytes and self._free_at > now:
            await asyncio.sleep(self._free_at - now)


async def copy_partition(
    primary_epoch: PrimaryEpoch, node: str, local: LocalReplicas, locks: KeyLocks, pacer: Pacer
) -> None:
    while isinstance(await primary_epoch.answer(node, primary_epoch.ask(node, "check")), Failure):
        await asyncio.sleep(RETRY_SECONDS)
    primary_epoch.copying = node
    primary_epoch.followers.add(node)
    try:
        for name in primary_epoch.tenants_of(node) - local.node.tenants.keys():
            # They were deleted in its absence, and would come back if the tenant did.
            found = await primary_epoch.answer(
                node, primary_epoch.ask(node, "compare", name, b"", None, [])
            )
            if isinstance(found, Failure) or found[0]:
                raise StoreError(f"it may have records of the tenant {name}, which this node lacks")
        for tenant in list(local.node.tenants.values()):  # One added meanwhile starts empty.
            await _Copy(primary_epoch, node, local, locks, pacer, tenant).run()
        marks = local.marks[primary_epoch.number]
        for item in list(marks):
            async with locks.hold(item):
                if item in marks:
                    raise StoreError(UNFINISHED)
    except StoreError as error:
        primary_epoch.blame(node, str(error))
    if node in primary_epoch.followers:
        # From here the controller may call it in sync at any moment, so no write may skip it.
        primary_epoch.copying = None
        primary_epoch.note("copied", node)


class _Copy:
    def __init__(
        self,
        primary_epoch: PrimaryEpoch,
        node: str,
        local: LocalReplicas,
        locks: KeyLocks,
        pacer: Pacer,
        tenant: TenantState,
    ) -> None:
        self._primary_epoch, self._node, self._tenant = primary_epoch, node, tenant
        self._local, self._locks, self._pacer = local, locks, pacer

    async def run(self) -> None:
        start: bytes | None = b""
        while start is not None:
            entries, stop = await self._local.page(self._tenant, self._primary_epoch.number, start)
            digests = [(key, digest(data)) for key, data in entries]
            keys, start = await self._result(self._ask("compare", start, stop, digests))
            await self._pacer.pay_for(entries)
            while keys:
                keys = keys[await self._send(keys) :]

    async def _send(self, keys: list[bytes]) -> int:
        async with contextlib.AsyncExitStack() as held:
            for key in keys:
                await held.enter_async_context(self._locks.hold((self._tenant.name, key)))
            records = await self._local.fetch(self._tenant, keys)
            marks = self._local.marks[self._primary_epoch.number]
            if any((self._tenant.name, key) in marks for key, _ in records):
                raise StoreError(UNFINISHED)
            reply = self._ask("copy", records)
        await self._result(reply)
        await self._pacer.pay_for(records)
        return len(records)

    def _ask(self, name: str, *fields: object) -> asyncio.Future[Any]:
        return self._primary_epoch.ask(self._node, name, self._tenant.name, *fields)

    async def _result(self, reply: asyncio.Future[Any]) -> Any:
        result = await self._primary_epoch.answer(self._node, reply)
        if self._node not in self._primary_epoch.followers:
            raise StoreError("it has missed a write")
        return result
