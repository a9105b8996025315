"""A client's request on a node: whether it may be served here, and when it may be answered.

A read runs at once, as on a single dataserver, and is judged when it ends. Only then is it known
whether the node was still in sync, and whether a write to the key had begun.
"""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

from microfuge.core.errors import StoreError
from microfuge.dataserver import wire
from microfuge.dataserver.cluster.node.meter import TrafficMeter
from microfuge.dataserver.cluster.node.replicas import Replicas
from microfuge.dataserver.cluster.replication.local import Item
from microfuge.dataserver.cluster.replication.primary import Primary
from microfuge.dataserver.cluster.state import partition_of
from microfuge.dataserver.server.calls import Caller, Read, Write
from microfuge.dataserver.server.tenant import TenantState
from microfuge.dataserver.storage.keyspace import scanned
from microfuge.dataserver.storage.leveldb import Damaged
from microfuge.dataserver.storage.record import Corrupt
from microfuge.dataserver.wire import TryAgain

MAX_WAITING = 2048
MAX_WAITING_BYTES = 64 << 20
"""Of one tenant's requests that wait for other replicas."""
HELD_READ_SECONDS = 2.0
TAKEOVER_SECONDS = 4.0
"""How long a scan waits for a sound primary, before it makes do with a damaged one."""


class Requests:
    def __init__(self, replicas: Replicas) -> None:
        self.stopping = False
        self.waiting: Counter[str] = Counter()
        self._waiting_bytes: Counter[str] = Counter()
        self._replicas = replicas
        self._marks = replicas.local.marks
        self._damage_met_at: dict[int, float] = {}
        self.meter = TrafficMeter(replicas.local.node)

    def read(self, tenant: TenantState, key: bytes, call: Read, now: float) -> None:
        replicas, item = self._replicas, (tenant.name, key)
        number = partition_of(tenant.name, key, len(self._marks))
        if replicas.local.has_lost_marks and len(replicas.partitions[number].replicas) > 1:
            raise TryAgain("this node's files are corrupt")
        if primary := replicas.primaries.get(number):
            judge = partial(self._judge_at_primary, primary, number, item, call.caller)
        else:
            epoch = replicas.partitions[number].epoch
            self._check_follower(number, epoch, item)
            judge = partial(self._judge_at_follower, epoch, number, item, call.caller)
        call.caller = _Judged(call.caller, judge)
        self.meter.count(tenant.name, number, write=False)
        replicas.local.node.dispatcher.submit(tenant, call, now)

    def write(self, tenant: TenantState, key: bytes, call: Write) -> None:
        number = partition_of(tenant.name, key, len(self._marks))
        primary = self._replicas.primaries.get(number)
        if primary is None or self.stopping:
            raise TryAgain("this node is not the key's primary")
        primary.check_writable(tenant.name)

        async def write() -> bool:
            try:
                return await primary.write((tenant.name, key), call)
            except Corrupt as error:
                raise self._met_corruption(primary, (tenant.name, key), error) from None

        self._answer_later(tenant.name, call.caller, call.number, call.held_bytes, write)
        self.meter.count(tenant.name, number, write=True)

    def page(
        self, tenant: TenantState, number: int, start: bytes, caller: Caller, request: int
    ) -> None:
        """Of a scan, which may see a write before it is acknowledged."""
        if (primary := self._replicas.primaries.get(number)) is None or self.stopping:
            raise TryAgain("this node is not the partition's primary")

        async def read() -> object:
            try:
                entries, following = await self._replicas.local.page(tenant, number, start)
            except Damaged as error:
                if self._has_another_try(number):
                    raise TryAgain(str(error)) from None
                entries, following = await self._replicas.local.page(tenant, number, start, True)
            await _vouch(primary, None, self._is_trusted(number))
            now_ms = tenant.keyspace.engines[0].now_ms()
            tenant.unbilled_out += sum(len(data) for _, data in entries)
            rows = [row for each in entries if (row := scanned(*each, now_ms))]
            corrupt = [key for key, *fields in rows if len(fields) == 1]
            if corrupt and self._has_another_try(number):
                for key in corrupt:
                    self._replicas.scrubber.mend_soon(tenant, number, key)
                raise TryAgain("a record is corrupt")
            return rows, following

        self._answer_later(tenant.name, caller, request, wire.PAGE_BYTES, read)

    def _has_another_try(self, number: int) -> bool:
        """Whether a scan should wait for another replica to take over, or to mend a record."""
        since = self._damage_met_at.get(number, -math.inf)
        if (now := time.monotonic()) > since + 2 * TAKEOVER_SECONDS:
            self._damage_met_at[number] = since = now
        has_followers = len(self._replicas.partitions[number].replicas) > 1
        return has_followers and now < since + TAKEOVER_SECONDS

    def _met_corruption(self, primary: Primary, item: Item, error: Corrupt) -> StoreError:
        """The controller replaces a primary with a damaged file, and the scrub a corrupt record."""
        if not primary.epoch.in_sync:
            return error
        if not isinstance(error, Damaged):
            tenant = self._replicas.local.tenant(item[0])
            self._replicas.scrubber.mend_soon(tenant, primary.epoch.number, item[1])
        return TryAgain(str(error))

    def _check_follower(self, number: int, epoch: int, item: Item) -> None:
        replicas, partition = self._replicas, self._replicas.partitions[number]
        if partition.epoch != epoch or replicas.me not in partition.readers:
            raise TryAgain("this node does not have the key's partition")
        if not self._is_trusted(number):
            raise TryAgain("this node does not know that it is in sync")
        if item in self._marks[number]:
            raise TryAgain("the key is being written")

    def _is_trusted(self, number: int) -> bool:
        return number in self._replicas.confirmed and self._trusts_map()

    def _trusts_map(self) -> bool:
        return time.monotonic() < self._replicas.membership.trusted_until

    def _judge_at_follower(
        self, epoch: int, number: int, item: Item, caller: Caller, request: int, outcome: Any
    ) -> int:
        try:
            self._check_follower(number, epoch, item)
        except TryAgain as error:
            outcome = error
        if isinstance(outcome, Corrupt):
            outcome = TryAgain(str(outcome))
        return caller.answer(request, outcome)

    def _judge_at_primary(
        self, primary: Primary, number: int, item: Item, caller: Caller, request: int, outcome: Any
    ) -> int:
        if isinstance(outcome, Corrupt):
            outcome = self._met_corruption(primary, item, outcome)
        size_bytes = _size_of(outcome)
        trusted = self._is_trusted(number)
        if trusted and not (primary.deposed or item in self._marks[number]):
            return caller.answer(request, outcome)

        async def hold() -> object:
            await _vouch(primary, item, trusted)
            return outcome

        try:
            if self.stopping:
                raise TryAgain("this node is stopping")
            self._answer_later(item[0], caller, request, size_bytes, hold)
        except TryAgain as error:
            return caller.answer(request, error)
        return size_bytes

    def _answer_later(
        self,
        tenant: str,
        caller: Caller,
        request: int,
        size_bytes: int,
        work: Callable[[], Coroutine[Any, Any, object]],
    ) -> None:
        async def answer() -> None:
            try:
                caller.answer(request, await work())
            except StoreError as error:
                caller.answer(request, error)
            finally:
                self.waiting[tenant] -= 1
                self._waiting_bytes[tenant] -= size_bytes

        if self.waiting[tenant] >= MAX_WAITING or self._waiting_bytes[tenant] >= MAX_WAITING_BYTES:
            raise TryAgain("the tenant has too many requests waiting for other replicas")
        self.waiting[tenant] += 1
        self._waiting_bytes[tenant] += size_bytes
        self._replicas.tasks.start(answer())


class _Judged:
    def __init__(self, caller: Caller, judge: Callable[[int, object], int]) -> None:
        self.snapshot = caller.snapshot
        self._caller = caller
        self._judge = judge

    @property
    def gone(self) -> bool:
        return self._caller.gone

    def answer(self, number: int, outcome: object) -> int:
        return self._judge(number, outcome)


async def _vouch(primary: Primary, item: Item | None, trusted: bool) -> None:
    try:
        async with asyncio.timeout(HELD_READ_SECONDS):
            await primary.vouch_for(item, trusted)
    except TimeoutError:
        raise TryAgain("a replica of the key's partition does not answer") from None


def _size_of(outcome: object) -> int:
    return len(outcome[0]) if isinstance(outcome, tuple) else 0
