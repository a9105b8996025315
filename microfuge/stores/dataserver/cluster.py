"""`dataserver+etcd://[tenant[:token]@]host[:port][,host…][/cluster]`: a tenant of a cluster.

A call is repeated, for a while and wherever the map then points, only when it is known to have
changed nothing. So a write is never applied twice.
"""

import asyncio
import json
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import Any
from urllib.parse import unquote_to_bytes

from microfuge.core.errors import SettingsError, StoreError
from microfuge.core.feed import Feed, FeedGroup
from microfuge.core.net.tls import TLS_FILES
from microfuge.core.record import Record
from microfuge.dataserver import wire
from microfuge.dataserver.cluster.etcd import url as etcd_url
from microfuge.dataserver.cluster.policy.windows import Windows
from microfuge.dataserver.wire import TryAgain, checked_key
from microfuge.stores.base import Store
from microfuge.stores.dataserver.feed import LinkFeed
from microfuge.stores.dataserver.link import DataServerLink, NotStarted, once_started
from microfuge.stores.dataserver.routes import Routes
from microfuge.stores.dataserver.selector import Selector
from microfuge.stores.dataserver.standalone import WriteCalls, records_in, tls_from

PATIENCE_SECONDS = 10.0
START_SECONDS = 10.0
"""How long opening waits for a controller and a node that were started at the same time."""
FIRST_RETRY_SECONDS, LAST_RETRY_SECONDS = 0.005, 0.2


class _ClusterTenantStore(WriteCalls):
    def __init__(self, routes: Routes, name: str) -> None:
        self._routes = routes
        self._name = name
        self.selector = Selector(Windows())

    async def get(self, key: bytes) -> Record | None:
        number = self._routes.partition_of(self._name, checked_key(key))
        return await self._read(number, key, await self.selector.choose(self._readers(number)))

    async def get_from(self, node: str, key: bytes) -> Record | None:
        """Unlike other stores' replicas, these are never stale: they refuse instead."""
        number = self._routes.partition_of(self._name, checked_key(key))
        self.selector.start(node)  # Its ticket has chosen, and it has waited its turn already.
        return await self._read(number, key, node)

    async def get_many(self, keys: Sequence[bytes]) -> list[Record | None]:
        """Return a record or None for each key, in order."""
        found: list[Record | None] = []
        for start in range(0, len(keys), wire.MAX_KEYS):
            found += await asyncio.gather(*map(self.get, keys[start : start + wire.MAX_KEYS]))
        return found

    async def scan(
        self, *, on_corrupt: Callable[[bytes], object] | None = None
    ) -> AsyncIterator[tuple[bytes, Record]]:
        """Yield every record, a partition at a time, each as it was at some moment of the scan."""
        self._routes.partition_of(self._name, b"")
        for number in range(len(self._routes.primaries)):
            following: bytes | None = b""
            while following is not None:
                page, following = await self._page(number, following)
                for each in records_in(page, on_corrupt):
                    yield each

    def node(self, key: bytes) -> str:
        primary = self._routes.primaries[self._routes.partition_of(self._name, key)]
        return primary or super().node(key)

    def read_nodes(self, key: bytes) -> Sequence[str]:
        return self._readers(self._routes.partition_of(self._name, key))

    def feed(self) -> Feed:
        """Each primary reports the writes that it takes."""
        routes = self._routes
        return FeedGroup(
            lambda: {*routes.primaries} - {""},
            lambda node: LinkFeed(lambda: routes.link(self._name, node)),
        )

    async def stats(self) -> dict[str, dict[str, Any]]:
        """A dataserver's stats from each node that is up, by its name."""
        return {
            node: json.loads(await (await self._routes.link(self._name, node)).read("stats"))
            for node in self._routes.up
        }

    def _readers(self, number: int) -> Sequence[str]:
        routes = self._routes
        readers = [node for node in routes.readers[number] if not routes.is_shunned(node)]
        return readers or [routes.primaries[number] or super().node(b"")]

    async def _read(self, number: int, key: bytes, node: str) -> Record | None:
        """Try `node` once, and then the primary."""
        latency, started_at = None, time.monotonic()
        try:
            if node in self._routes.readers[number]:
                link = await self._routes.link(self._name, node, number)
                fields = await link.read("get", key, tries=1)
                latency = time.monotonic() - started_at
        except TryAgain:
            pass
        finally:
            self.selector.end(node, latency)
        if latency is None:
            fields = await self._call(
                number, lambda link: link.read("get", key, tries=1), any_replica=True
            )
        return None if fields is None else Record(*fields)

    async def _write(self, name: str, key: bytes, *fields: object) -> Any:
        number = self._routes.partition_of(self._name, key)
        return await self._call(number, lambda link: link.write(name, key, *fields))

    async def _page(self, number: int, start: bytes) -> Any:
        return await self._call(number, lambda link: link.read("partition", number, start, tries=1))

    async def _call(
        self,
        number: int,
        send: Callable[[DataServerLink], Awaitable[Any]],
        any_replica: bool = False,
    ) -> Any:
        """To the primary, or with `any_replica`, to a backup while the primary is out of reach."""
        routes, pause = self._routes, FIRST_RETRY_SECONDS
        give_up_at = time.monotonic() + PATIENCE_SECONDS
        while True:
            node = routes.primaries[number]
            if any_replica and routes.is_shunned(node):
                node = self._readers(number)[0]
            try:
                return await send(await routes.link(self._name, node, number))
            except TryAgain as error:
                if time.monotonic() > give_up_at:
                    raise StoreError(f"partition {number} is unavailable: {error}") from None
            await routes.changed(pause)
            pause = min(2 * pause, LAST_RETRY_SECONDS)

    async def _log_in(self) -> None:
        """To any one node, so that a wrong token is found now."""
        self._routes.require_map()
        failure: TryAgain = NotStarted("the cluster has no node that is up")
        for node in self._routes.up:
            try:
                await self._routes.link(self._name, node)
                return
            except TryAgain as error:
                failure = error
        raise failure


class ClusterStore(_ClusterTenantStore):
    """With a token and no tenant, it is the way to every tenant: the token is the nodes' own."""

    def __init__(self, url: str) -> None:
        parts = etcd_url.split(url, "the store URL")
        token = unquote_to_bytes(parts.password) if parts.password else None
        own = {name: text for name, text in parts.options.items() if not name.startswith("etcd_")}
        routes = Routes(_etcd_place(parts), token, tls_from(own))
        self._for_all = bool(token and not parts.user)
        self.uses_prefixes = not self._for_all
        super().__init__(routes, parts.user or "default")

    async def open(self) -> None:
        try:
            await self._routes.open()
            name = wire.NO_TENANT if self._for_all else self._name
            await once_started(_ClusterTenantStore(self._routes, name)._log_in, START_SECONDS)
        except BaseException:
            await self.close()
            raise

    async def for_tenant(self, name: str, prefix: bytes) -> Store:
        if not self._for_all:
            return await super().for_tenant(name, prefix)
        await (tenant := _ClusterTenantStore(self._routes, name))._log_in()
        return tenant

    async def close(self) -> None:
        await self._routes.close()


def _etcd_place(url: etcd_url.Url) -> etcd_url.EtcdPlace:
    """etcd's own options are those for the nodes, and a login, with "etcd_" before each."""
    options = {
        name.removeprefix("etcd_"): text
        for name, text in url.options.items()
        if name.startswith("etcd_")
    }
    user, password = options.pop("user", ""), options.pop("password", "")
    if options.get("tls", "on") != "on" or options.keys() - {"tls", *TLS_FILES}:
        known = ", ".join(f"etcd_{each}" for each in ("user", "password", *TLS_FILES))
        raise SettingsError(f"the store URL's options for etcd are etcd_tls=on, {known}")
    login = (user, password) if user else None
    return etcd_url.EtcdPlace(url.hosts, url.cluster, tls_from(options), login)
