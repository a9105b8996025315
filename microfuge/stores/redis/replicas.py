"""Redis primaries with their replicas, and which of them are fit to read.

A replica is fit while it answers, is linked to its primary and has that primary's replication ID.
Otherwise it may be empty, stale without bound, or a copy of other data.

A replica is never believed that a key is absent. It may have restarted empty since the last check,
and while a slot moves it loses the slot's keys without redirecting anyone.
"""

import asyncio
import logging
import re
from abc import abstractmethod
from collections.abc import Collection, Coroutine, Mapping, Sequence
from contextlib import AsyncExitStack, suppress
from functools import lru_cache, partial
from typing import Any

from microfuge.core.errors import StoreError
from microfuge.core.feed import Feed
from microfuge.core.record import Record
from microfuge.core.units import Address
from microfuge.stores.base import Found, checked, each_found
from microfuge.stores.redis.connection import Command
from microfuge.stores.redis.feed import RedisFeed
from microfuge.stores.redis.pool import RedisPools, Role
from microfuge.stores.redis.records import RecordStore, read
from microfuge.stores.redis.url import RedisURL

log = logging.getLogger(__name__)

CHECK_EVERY_SECONDS = 1.0
CHECK_TIMEOUT_SECONDS = 1.0

_name = lru_cache(maxsize=4096, typed=True)(str)  # of a node, which every call asks for


class ReplicatedStore(RecordStore):
    def __init__(self, url: RedisURL, role: Role, *, cluster: bool = False) -> None:
        super().__init__(cluster=cluster)
        self._pools = RedisPools(url, role=role)
        # Apart, because a demoted primary would answer `get` on a READONLY connection.
        self._replica_pools = RedisPools(url, readonly=cluster)
        self._feed = RedisFeed(url, self._primaries)
        self._cleanup = AsyncExitStack()
        self._replicas: Mapping[Address, Sequence[Address]] = {}
        self._replication_ids: dict[Address, bytes | None] = {}
        self._fit: dict[Address, bool] = {}

    @abstractmethod
    async def _connect(self) -> None:
        """Reach the primaries, or fail."""

    @abstractmethod
    def _primary(self, key: bytes) -> Address: ...

    def _primaries(self) -> Collection[Address]:
        """Name every server that takes writes."""
        return [self._primary(b"")]

    async def open(self) -> None:
        try:
            await self._cleanup.enter_async_context(self._pools)
            await self._cleanup.enter_async_context(self._replica_pools)
            await self._connect()
            await self._check()
        except BaseException:
            await self.close()
            raise
        self._run_until_closed(self._watch())

    async def close(self) -> None:
        await self._cleanup.aclose()

    def feed(self) -> Feed:
        return self._feed

    def node(self, key: bytes) -> str:
        return _name(self._primary(key))

    def read_nodes(self, key: bytes) -> Sequence[str]:
        primary = self._primary(key)
        nodes = (primary, *self._replicas_for(key))
        return [_name(node) for node in nodes if self._fit.get(node)] or [_name(primary)]

    async def get_from(self, node: str, key: bytes) -> Record | None:
        return checked((await self.get_many_from(node, [key]))[0])

    async def get_many_from(self, node: str, keys: Sequence[bytes]) -> Sequence[Found]:
        if len(keys) > 1 and not self.pipelines:
            return await each_found(self.get_from(node, key) for key in keys)
        replica = self._replica_named(node, keys) if self._replicas else None
        if replica is None:
            return await read(self._send, keys)
        found: list[Found] = [None] * len(keys)
        with suppress(StoreError):
            found = await read(partial(self._send_to_replica, replica), keys)
        if lacking := [place for place, each in enumerate(found) if not isinstance(each, Record)]:
            from_primary = await read(self._send, [keys[place] for place in lacking])
            for place, each in zip(lacking, from_primary, strict=True):
                found[place] = each
        return found

    def _replica_named(self, node: str, keys: Sequence[bytes]) -> Address | None:
        """Return it only if it may serve all of the keys."""
        for replica in self._replicas_for(keys[0]):
            if _name(replica) == node and self._fit.get(replica):
                return None if any(map(self._feed.has_just_changed, keys)) else replica
        return None

    def _replicas_for(self, key: bytes) -> Sequence[Address]:
        replicas = self._replicas.get(self._primary(key), ())
        return () if replicas and self._feed.has_just_changed(key) else replicas

    async def _call(
        self, node: Address, keys: Sequence[bytes], commands: Sequence[Command], write: bool
    ) -> list[Any]:
        """Like `RedisPool.call`, on a primary."""
        replies = await self._feed.write(node, keys, commands) if write else None
        return replies or await self._pools[node].call(commands, write)

    def _run_until_closed(self, work: Coroutine[None, None, None]) -> None:
        self._cleanup.push_async_callback(_stop, asyncio.create_task(work))

    def _follow(self, replicas: Mapping[Address, Sequence[Address]]) -> None:
        """Take these as each primary's replicas."""
        self._replicas = replicas

    async def _send_to_replica(
        self, replica: Address, keys: Sequence[bytes], commands: Sequence[Command], write: bool
    ) -> list[Any]:
        try:
            return await self._replica_pools[replica].call(commands, write)
        except StoreError as error:
            self._judge(replica, str(error))
            raise

    async def _watch(self) -> None:
        while self._replicas:
            await asyncio.sleep(CHECK_EVERY_SECONDS)
            await self._check()

    async def _check(self) -> None:
        groups = self._replicas
        nodes = {*groups}.union(*groups.values())
        self._fit = {node: fit for node, fit in self._fit.items() if node in nodes}
        self._replication_ids = {node: self._replication_ids.get(node) for node in groups}
        await self._replica_pools.keep_only(nodes)
        await asyncio.gather(*(self._check_group(*group) for group in groups.items()))

    async def _check_group(self, primary: Address, replicas: Sequence[Address]) -> None:
        if info := await self._replication(primary):
            self._replication_ids[primary] = info.get(b"master_replid")
            self._judge(primary, None)
        await asyncio.gather(*(self._check_replica(replica, primary) for replica in replicas))

    async def _check_replica(self, replica: Address, primary: Address) -> None:
        if not (info := await self._replication(replica)):
            return
        if info.get(b"role") != b"slave":
            self._judge(replica, "it is not a replica")
        elif info.get(b"master_link_status") != b"up":
            self._judge(replica, "it is not linked to its primary")
        elif info.get(b"master_replid") != self._replication_ids[primary]:
            self._judge(replica, f"it is not known to replicate {primary}")
        else:
            self._judge(replica, None)

    async def _replication(self, node: Address) -> dict[bytes, bytes] | None:
        try:
            info = await self._replica_pools[node].ask(
                (b"INFO", b"replication"), CHECK_TIMEOUT_SECONDS
            )
        except StoreError as error:
            self._judge(node, str(error))
            return None
        return dict(re.findall(rb"(\w+):(\S*)", info)) if isinstance(info, bytes) else None

    def _judge(self, node: Address, fault: str | None) -> None:
        was_fit = self._fit.get(node)
        self._fit[node] = not fault
        if fault and was_fit is not False:
            log.warning("reads avoid %s: %s", node, fault)
            self._replica_pools.interrupt(node)
        elif not fault and was_fit is False:
            log.info("reads return to %s", node)


async def _stop(task: "asyncio.Task[None]") -> None:
    task.cancel()
    await asyncio.wait([task])
