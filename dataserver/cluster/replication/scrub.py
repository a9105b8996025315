"""Finds the replicas that a disk has changed, before a second disk fails.

Each node slowly reads the partitions that it leads, and has their followers compare digests, as in
a copy. That alone finds a damaged file, wherever it is. A key whose digests differ may only be in
the middle of a write, so it is read from every replica again under its lock, and put to a vote.
"""

import asyncio
import logging
import random
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from microfuge.core.errors import StoreError
from microfuge.dataserver.cluster import retention
from microfuge.dataserver.cluster.replication.copying import Pacer
from microfuge.dataserver.cluster.replication.epoch import PrimaryEpoch
from microfuge.dataserver.cluster.replication.local import digest
from microfuge.dataserver.cluster.replication.peers import Failure
from microfuge.dataserver.cluster.replication.primary import Primary, PrimaryHost
from microfuge.dataserver.cluster.state import PROTOCOL
from microfuge.dataserver.server.tenant import TenantState
from microfuge.dataserver.storage.record import Corrupt, Stored, decode

SHARE_OF_COPY_RATE = 1 / 32
LEAST_PAGE_BYTES = 16 << 10
"""What a page counts for at least, so that thousands of empty ones are not read in a burst."""
LEAST_REST_SECONDS = 300.0
REST_FACTOR = 9
"""It rests this many times as long as a pass took."""
CLOCK_SKEW_MS = 300_000
"""Each replica reclaims a record by its own clock, so near its expiry they may rightly differ."""
OUTCOMES = COMPARED, REPAIRED, UNDECIDED = "compared", "repaired", "undecided"

log = logging.getLogger(__name__)


class Scrubber:
    """Compares and repairs the replicas of the partitions in `primaries`."""

    def __init__(self, host: PrimaryHost, primaries: Mapping[int, Primary], copy_rate: int) -> None:
        self.records: Counter[str] = Counter()
        """By outcome."""
        self._host = host
        self._primaries = primaries
        self._pacer = Pacer(copy_rate * SHARE_OF_COPY_RATE, LEAST_PAGE_BYTES)
        self._urgent: set[tuple[str, bytes]] = set()

    async def run(self) -> None:
        took = 0.0
        while True:
            await asyncio.sleep(max(LEAST_REST_SECONDS, REST_FACTOR * took))
            began = time.monotonic()
            await self.make_pass()
            took = time.monotonic() - began

    async def make_pass(self) -> None:
        # In a random order, so that a node that restarts often still reaches them all.
        for number in random.sample(list(self._primaries), len(self._primaries)):
            for tenant in list(self._host.local.node.tenants.values()):
                with suppress(StoreError):  # A node reports its own damage, and the rest passes.
                    await self._compare(tenant, number)

    def mend_soon(self, tenant: TenantState, number: int, key: bytes) -> None:
        """For a record that a client's call has found corrupt."""

        async def mend() -> None:
            with suppress(StoreError):
                await self._mend(tenant, number, key)
            self._urgent.discard(item)

        if (item := (tenant.name, key)) not in self._urgent:
            self._urgent.add(item)
            self._host.tasks.start(mend())

    async def _compare(self, tenant: TenantState, number: int) -> None:
        start: bytes | None = b""
        while start is not None and (primary := self._primaries.get(number)):
            entries, stop = await self._host.local.page(tenant, number, start)
            digests = [(key, digest(data)) for key, data in entries]
            epoch, differing = primary.epoch, set[bytes]()
            for node in epoch.in_sync:
                # A follower stops short of `stop` if its page is the fuller one.
                keys, stop = await _ask(epoch, node, "compare", tenant.name, start, stop, digests)
                differing.update(keys)
            for key in sorted(differing):
                await self._mend(tenant, number, key)
                await self._pacer.pay_for([(key, None)])
            self.records[COMPARED] += sum(stop is None or key < stop for key, _ in entries)
            await self._pacer.pay_for(entries)
            start = stop

    async def _mend(self, tenant: TenantState, number: int, key: bytes) -> None:
        host, item = self._host, (tenant.name, key)
        if (primary := self._primaries.get(number)) is None:
            return
        async with primary.locks.hold(item):
            epoch = primary.epoch
            if any(host.map.protocols.get(node, 1) < PROTOCOL for node in epoch.in_sync):
                return
            copies = {host.me: (await host.local.fetch(tenant, [key]))[0][1]}
            for node in epoch.in_sync:
                copies[node] = (await _ask(epoch, node, "fetch", *item))[0][1]
            if epoch.ended or item in host.local.marks[number] or len({*copies.values()}) == 1:
                return
            for right in self._judge(tenant, number, key, list(copies.values())):
                odd = [node for node, data in copies.items() if data != right]
                # All are sent before any is awaited, so that none can follow a later epoch's write.
                await asyncio.gather(
                    *(
                        host.local.store(tenant, [(key, right)])
                        if node == host.me
                        else _checked(epoch.ask(node, "copy", tenant.name, [(key, right)]))
                        for node in odd
                    )
                )
                self.records[REPAIRED] += 1
                retention.log_deletion(
                    f"the copy on {', '.join(odd)} of a record of the tenant {tenant.name}",
                    f"it was corrupt or outvoted in partition {number}, and has been replaced",
                )

    def _judge(
        self, tenant: TenantState, number: int, key: bytes, copies: list[bytes | None]
    ) -> list[bytes | None]:
        readable: list[bytes | None] = []
        records: list[Stored] = []
        for data in copies:
            with suppress(Corrupt):
                records += [] if data is None else [decode(key, data)]
                readable.append(data)
        soon_ms = tenant.keyspace.engines[0].now_ms() + CLOCK_SKEW_MS
        if None in readable and any(record.expired(soon_ms) for record in records):
            return []
        current = self._host.map
        is_whole = current.health(current.partitions[number]) == "whole"
        if not (found := retention.verdict(readable, len(copies), is_whole)):
            self.records[UNDECIDED] += 1
            log.error(
                "the replicas of partition %d differ on a record of the tenant %s, and no majority"
                " says which is right",
                *(number, tenant.name),
            )
        return found


async def _ask(epoch: PrimaryEpoch, node: str, name: str, *fields: object) -> Any:
    """A failure is not held against the node, since no client waits for this."""
    return await _checked(epoch.ask(node, name, *fields))


async def _checked(reply: asyncio.Future[Any]) -> Any:
    if isinstance(result := await reply, Failure):
        raise StoreError(result.reason)
    return result
