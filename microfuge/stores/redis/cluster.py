"""`redis+cluster://` and `rediss+cluster://`, by the Redis Cluster specification.

A node answers MOVED, ASK, TRYAGAIN or CLUSTERDOWN in place of running a command, so a write may be
sent again after those, and after a failure to connect. After anything else it never is. redis-py's
cluster client does not keep that rule.
"""

import asyncio
import logging
import random
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot
from redis.exceptions import AskError, ClusterDownError, MovedError, TryAgainError

from microfuge.core.errors import OutcomeUnknown, SettingsError, StoreBusy, StoreError
from microfuge.core.units import Address
from microfuge.stores import limits
from microfuge.stores.redis.pool import Command, refusal
from microfuge.stores.redis.replicas import ReplicatedStore
from microfuge.stores.redis.slots import SlotMap, endpoint, parse_slots
from microfuge.stores.redis.url import parse_url

log = logging.getLogger(__name__)

PATIENCE_SECONDS = 1.0
"""How long a call waits for its slot to be served. It holds a ticket meanwhile."""
MAX_REDIRECTS = 5
FIRST_PAUSE_SECONDS = 0.01
MAX_PAUSE_SECONDS = 0.2
REFRESH_EVERY_SECONDS = 1.0
"""A primary that hangs sends no redirect, so only asking shows that it was replaced."""
REFRESH_GAP_SECONDS = 0.1
REFRESH_TIMEOUT_SECONDS = 1.0


class RedisClusterStore(ReplicatedStore):
    def __init__(self, url: str) -> None:
        parsed = parse_url(url)
        super().__init__(parsed, cluster=True)
        if parsed.options["db"]:
            raise SettingsError("a Redis Cluster has only database 0")
        if parsed.read_replicas not in (None, "true", "false"):
            raise SettingsError("in a cluster, read_replicas is true or false")
        self._read_replicas = parsed.read_replicas == "true"
        self._seeds = parsed.hosts
        self._slots = SlotMap([self._seeds[0]] * REDIS_CLUSTER_HASH_SLOTS, {})
        self._outdated = asyncio.Event()

    async def _connect(self) -> None:
        await self._refresh(limits.OPEN_TIMEOUT_SECONDS)
        self._outdated = asyncio.Event()  # An event belongs to one loop.
        self._run_until_closed(self._watch_slots())

    def _primary(self, key: bytes) -> Address:
        return self._slots.primaries[key_slot(key)]

    async def _send(self, key: bytes, commands: Sequence[Command], *, write: bool) -> list[Any]:
        started, pause_s = time.monotonic(), FIRST_PAUSE_SECONDS
        while True:
            node = self._primary(key)
            try:
                return await self._follow_redirects(node, key, commands, write)
            except StoreBusy:
                raise  # Trying again would hide it from the scheduler, and add to the load.
            except StoreError as error:
                self._outdated.set()
                waited_s = time.monotonic() - started
                replaced = node not in self._slots.replicas and self._primary(key) != node
                patience_s = limits.BACKSTOP_SECONDS if replaced else PATIENCE_SECONDS
                if isinstance(error, OutcomeUnknown) or self._pools.closed or waited_s > patience_s:
                    raise
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, MAX_PAUSE_SECONDS)

    async def _follow_redirects(
        self, node: Address, key: bytes, commands: Sequence[Command], write: bool
    ) -> list[Any]:
        asking: list[Command] = []
        for _ in range(1 + MAX_REDIRECTS):
            replies = await self._pools[node].call([*asking, *commands], write=write)
            del replies[: len(asking)]
            match next((reply for reply in replies if isinstance(reply, Exception)), None):
                case MovedError(host=host, port=port):
                    node, asking = endpoint(host, port, node), []
                    self._slots.primaries[key_slot(key)] = node
                    self._outdated.set()  # Slots seldom move alone.
                case AskError(host=host, port=port):  # Other keys of the slot may be yet to move.
                    node, asking = endpoint(host, port, node), [(b"ASKING",)]
                case TryAgainError() | ClusterDownError() as error:
                    raise StoreError(f"Redis refused: {refusal(error)}")
                case _:
                    return replies
        raise StoreError("Redis refused: its nodes disagree on which holds the key")

    async def _watch_slots(self) -> None:
        reached = True
        while True:
            await asyncio.sleep(REFRESH_GAP_SECONDS)
            with suppress(TimeoutError):
                async with asyncio.timeout(REFRESH_EVERY_SECONDS):
                    await self._outdated.wait()
            self._outdated.clear()
            try:
                await self._refresh(REFRESH_TIMEOUT_SECONDS)
                reached = True
            except StoreError as error:
                if reached:
                    log.warning("no node of the Redis Cluster gives its slots: %s", error)
                reached = False

    async def _refresh(self, timeout_s: float) -> None:
        # In random order, so that no one node's outdated view lasts.
        known = list(self._slots.nodes())
        random.shuffle(known)
        failures = []
        for node in dict.fromkeys([*known, *self._seeds]):
            try:
                reply = await self._pools[node].ask((b"CLUSTER", b"SLOTS"), timeout_s)
                self._slots = parse_slots(reply, node)
            except StoreError as error:
                failures.append(str(error))
                continue
            if self._read_replicas:
                self._follow(self._slots.replicas)
            await self._pools.keep_only(self._slots.nodes())
            return
        raise StoreError("; ".join(failures[:3]))
