"""`redis+cluster://` and `rediss+cluster://`, by the Redis Cluster specification.

A node answers MOVED, ASK, TRYAGAIN or CLUSTERDOWN in place of running a command, so a write may be
sent again after those, and after a failure to connect. After anything else it never is. redis-py's
cluster client does not keep that rule.
"""

import random
import time
from collections.abc import Collection, Sequence
from typing import Any

from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot
from redis.exceptions import AskError, ClusterDownError, MovedError, TryAgainError

from microfuge.core.errors import SettingsError, StoreError
from microfuge.core.units import Address
from microfuge.stores.redis.connection import Command
from microfuge.stores.redis.discovery import DiscoveredStore
from microfuge.stores.redis.errors import refusal
from microfuge.stores.redis.pool import Role
from microfuge.stores.redis.slots import SlotMap, endpoint, parse_slots
from microfuge.stores.redis.url import parse_url

MAX_REDIRECTS = 5
IMPORT_SECONDS = 60.0
"""How long a node counts as a primary for having been sent a key, though it has no slot yet."""


class RedisClusterStore(DiscoveredStore):
    def __init__(self, url: str) -> None:
        parsed = parse_url(url)
        super().__init__(parsed, Role.ANY, cluster=True)
        if parsed.options["db"]:
            raise SettingsError("a Redis Cluster has only database 0")
        self._read_replicas = parsed.reads_found_replicas("in a cluster")
        self._seeds = parsed.hosts
        self._slots = SlotMap([self._seeds[0]] * REDIS_CLUSTER_HASH_SLOTS, {})
        self._importing_until: dict[Address, float] = {}

    def _primary(self, key: bytes) -> Address:
        return self._slots.primaries[key_slot(key)]

    def _primaries(self) -> Collection[Address]:
        now = time.monotonic()
        self._importing_until = {node: at for node, at in self._importing_until.items() if at > now}
        return {*self._slots.replicas, *self._importing_until}

    def _was_replaced(self, node: Address, key: bytes) -> bool:
        return node not in self._slots.replicas and self._primary(key) != node

    async def _send_to(
        self, node: Address, keys: Sequence[bytes], commands: Sequence[Command], write: bool
    ) -> list[Any]:
        [key] = keys
        asking: list[Command] = []
        for _ in range(1 + MAX_REDIRECTS):
            replies = await self._call(node, keys, [*asking, *commands], write)
            del replies[: len(asking)]
            match next((reply for reply in replies if isinstance(reply, Exception)), None):
                case MovedError(host=host, port=port):
                    node, asking = endpoint(host, port, node), []
                    self._slots.primaries[key_slot(key)] = node
                    self._outdated.set()  # Slots seldom move alone.
                case AskError(host=host, port=port):  # Other keys of the slot may be yet to move.
                    node, asking = endpoint(host, port, node), [(b"ASKING",)]
                    self._importing_until[node] = time.monotonic() + IMPORT_SECONDS
                case TryAgainError() | ClusterDownError() as error:
                    raise StoreError(f"Redis refused: {refusal(error)}")
                case _:
                    return replies
        raise StoreError("Redis refused: its nodes disagree on which holds the key")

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
