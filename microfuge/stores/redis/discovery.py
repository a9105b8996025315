"""Stores that must ask which server is a key's primary: a cluster's nodes, or Sentinels.

They ask every second, and sooner after a failure. A call that surely changed nothing is made again
meanwhile, so that a short failover is not seen.
"""

import asyncio
import logging
import time
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from microfuge.core.errors import OutcomeUnknown, StoreBusy, StoreError
from microfuge.core.units import Address
from microfuge.stores import limits
from microfuge.stores.redis.connection import Command
from microfuge.stores.redis.pool import Role
from microfuge.stores.redis.replicas import ReplicatedStore
from microfuge.stores.redis.url import RedisURL

log = logging.getLogger(__name__)

PATIENCE_SECONDS = 1.0
"""How long a call waits for its key to be served. It holds a ticket meanwhile."""
FIRST_PAUSE_SECONDS = 0.01
MAX_PAUSE_SECONDS = 0.2
REFRESH_EVERY_SECONDS = 1.0
"""A primary that hangs sends no redirect, so only asking shows that it was replaced."""
REFRESH_GAP_SECONDS = 0.1
REFRESH_TIMEOUT_SECONDS = 1.0


class DiscoveredStore(ReplicatedStore):
    def __init__(self, url: RedisURL, role: Role, *, cluster: bool = False) -> None:
        super().__init__(url, role, cluster=cluster)
        self._outdated = asyncio.Event()

    @abstractmethod
    async def _refresh(self, timeout_s: float) -> None:
        """Ask where the primaries are, or raise `StoreError`."""

    @abstractmethod
    async def _send_to(
        self, node: Address, keys: Sequence[bytes], commands: Sequence[Command], write: bool
    ) -> list[Any]:
        """Make one attempt."""

    def _was_replaced(self, node: Address, key: bytes) -> bool:
        return self._primary(key) != node

    async def _connect(self) -> None:
        await self._refresh(limits.OPEN_TIMEOUT_SECONDS)
        self._outdated = asyncio.Event()  # An event belongs to one loop.
        self._run_until_closed(self._watch_primaries())

    async def _send(
        self, keys: Sequence[bytes], commands: Sequence[Command], write: bool
    ) -> list[Any]:
        key, started, pause_s = keys[0], time.monotonic(), FIRST_PAUSE_SECONDS
        while True:
            node = self._primary(key)
            try:
                return await self._send_to(node, keys, commands, write)
            except StoreBusy:
                raise  # Trying again would hide it from the scheduler, and add to the load.
            except StoreError as error:
                self._outdated.set()
                waited_s = time.monotonic() - started
                replaced = self._was_replaced(node, key)
                patience_s = limits.BACKSTOP_SECONDS if replaced else PATIENCE_SECONDS
                if isinstance(error, OutcomeUnknown) or self._pools.closed or waited_s > patience_s:
                    raise
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, MAX_PAUSE_SECONDS)

    async def _watch_primaries(self) -> None:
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
                    log.warning("cannot learn where Redis's primaries are: %s", error)
                reached = False
