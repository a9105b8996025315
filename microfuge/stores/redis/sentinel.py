"""`redis+sentinel://` and `rediss+sentinel://`: the primary that Redis's Sentinels name.

Each failover has a higher epoch than the last. A Sentinel that was cut off may still name an old
primary, so all of them are asked, and the highest epoch wins.
"""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from microfuge.core.errors import StoreError
from microfuge.core.units import Address
from microfuge.stores.redis.connection import Command
from microfuge.stores.redis.discovery import DiscoveredStore
from microfuge.stores.redis.pool import RedisPools, Role, fields
from microfuge.stores.redis.url import MAX_HOSTS, parse_sentinel_url

log = logging.getLogger(__name__)

_NO_EPOCH = -1


class _View(NamedTuple):
    """What one Sentinel believes."""

    epoch: int
    primary: Address
    replicas: list[Address]


class RedisSentinelStore(DiscoveredStore):
    pipelines = True

    def __init__(self, url: str) -> None:
        self._name, sentinels, servers = parse_sentinel_url(url)
        super().__init__(servers, Role.PRIMARY)
        self._read_replicas = servers.reads_found_replicas("with Sentinels")
        self._sentinels = sentinels.hosts
        self._sentinel_pools = RedisPools(sentinels)
        self._view = _View(_NO_EPOCH, self._sentinels[0], [])

    async def _connect(self) -> None:
        await self._cleanup.enter_async_context(self._sentinel_pools)
        await super()._connect()

    def _primary(self, key: bytes) -> Address:
        return self._view.primary

    async def _send_to(
        self, node: Address, keys: Sequence[bytes], commands: Sequence[Command], write: bool
    ) -> list[Any]:
        return await self._call(node, keys, commands, write)

    async def _refresh(self, timeout_s: float) -> None:
        old, new = self._view, await self._newest_view(timeout_s)
        if new.primary != old.primary:
            if new.epoch < old.epoch:
                # Only a Sentinel that is behind has answered, or they were all set up afresh.
                with suppress(StoreError):
                    await self._check_primary(old.primary, timeout_s)
                    return
            await self._check_primary(new.primary, timeout_s)
            if old.epoch != _NO_EPOCH:
                log.warning("Redis has failed over from %s to %s", old.primary, new.primary)
        self._view = new
        if self._read_replicas:
            self._follow({new.primary: new.replicas})
        await self._pools.keep_only([new.primary])

    async def _check_primary(self, node: Address, timeout_s: float) -> None:
        await self._pools[node].ask((b"PING",), timeout_s)  # The pool refuses a replica.

    async def _newest_view(self, timeout_s: float) -> _View:
        failures = []

        async def ask(sentinel: Address) -> _View | None:
            try:
                return await self._view_of(sentinel, timeout_s)
            except StoreError as error:
                failures.append(str(error))
                return None

        if views := [view for view in await asyncio.gather(*map(ask, self._sentinels)) if view]:
            return max(views, key=lambda view: view.epoch)
        raise StoreError("; ".join(failures[:3]))

    async def _view_of(self, sentinel: Address, timeout_s: float) -> _View:
        pool, failed = self._sentinel_pools[sentinel], f"cannot use the Sentinel at {sentinel}"

        async def ask(what: bytes) -> Any:
            return await pool.ask((b"SENTINEL", what, self._name.encode()), timeout_s)

        try:
            # The epoch first, so that the address is no older. MASTER's own address lags behind.
            epoch = int(fields(await ask(b"MASTER"))[b"config-epoch"])
            primary = _address(*await ask(b"GET-MASTER-ADDR-BY-NAME"))
            listed = map(fields, await ask(b"REPLICAS")) if self._read_replicas else ()
            replicas = [_address(each[b"ip"], each[b"port"]) for each in listed]
        except (KeyError, TypeError, ValueError):
            raise StoreError(f"{failed}: its reply is malformed") from None
        return _View(epoch, primary, [each for each in replicas if each != primary][:MAX_HOSTS])


def _address(host: bytes, port: bytes) -> Address:
    return Address(str(host, "ascii").lower(), int(port))
