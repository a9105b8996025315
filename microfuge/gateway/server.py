"""Wires a cache server to a store and a scheduler, for tenants that may come and go."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from microfuge.cache.server.loop_watch import LoopWatch
from microfuge.cache.server.server import CacheServer
from microfuge.cache.storage.table import Table
from microfuge.core.errors import SettingsError
from microfuge.core.metrics import Metric, Sample
from microfuge.core.net.tls import scheduler_tls
from microfuge.core.record import MAX_VALUE_BYTES
from microfuge.core.settings import Settings
from microfuge.core.units import Address, format_size
from microfuge.gateway.backend import Backend
from microfuge.gateway.feeds import Feeds
from microfuge.gateway.recorder import Recorder
from microfuge.scheduler.local import LocalScheduler, new_queues
from microfuge.scheduler.meter import cost_samples, limit_samples
from microfuge.scheduler.remote.client import RemoteScheduler
from microfuge.scheduler.remote.link import Login
from microfuge.stores.base import PrefixedStore, Store

log = logging.getLogger(__name__)


@dataclass
class _Route:
    """One tenant's way to the store."""

    store: Store
    prefix: bytes
    own: LocalScheduler
    shared: RemoteScheduler | None = None
    """It falls back on the gateway's own queues."""
    backend: Backend | None = None


class Gateway:
    front: CacheServer

    def __init__(self, settings: Settings, store: Store, recorder: Recorder) -> None:
        if settings.cache.max_item_size > MAX_VALUE_BYTES:
            most = format_size(MAX_VALUE_BYTES)
            raise SettingsError(f"cache.max_item_size: a store takes at most {most}")
        self._settings = settings
        self._store = store
        self._recorder = recorder
        self._queues = new_queues(settings.store.concurrency, settings.scheduler.miss_target)
        self._feeds = Feeds(store, settings.store)
        self._routes: dict[str, _Route] = {}
        self._tls = scheduler_tls(settings.scheduler.tls_ca)

    @property
    def address(self) -> Address | str:
        return self.front.address

    @property
    def addresses(self) -> dict[str | None, list[Address | str]]:
        return self.front.addresses

    async def open(self) -> None:
        default = self._settings.tenants.get("default")
        if default and default.store_prefix is None and self._prefix(self._settings, "default"):
            log.warning(
                "beside other tenants, the keys of the tenant default are stored under default:,"
                ' so any that it stored while alone are hidden; give it store_prefix = "" to use'
                ' those, or store_prefix = "default:" to end this warning'
            )
        await self._feeds.open()
        await self._add_routes(self._settings)
        self.front = CacheServer(self._settings, self._backend_for)

    async def close(self) -> None:
        await self._close_routes(self._routes)
        await self._feeds.close()

    async def reload(self, settings: Settings) -> None:
        for name in self._routes.keys() & settings.tenants:
            if self._prefix(settings, name) != self._prefix(self._settings, name):
                raise SettingsError(
                    f"the store prefix of the tenant {name} would change, and hide its keys;"
                    " give it its present one as store_prefix or, if the change is meant, restart"
                )
        try:
            await self._add_routes(settings)
            await self.front.reload(settings)
            self._settings = settings
            for name, tenant in settings.tenants.items():
                route = self._routes[name]
                route.own.tenant = settings.tenant(name)
                if route.shared:
                    route.shared.use_login(Login(name, tenant.secret))
                if route.backend:
                    route.backend.rules = tenant
        finally:
            await self._close_routes(self._routes.keys() - self._settings.tenants)

    def samples(self) -> Iterator[Sample]:
        yield from self.front.samples()
        yield from limit_samples(self._queues)
        for name, tenant in self.front.tenants.items():
            route = self._routes.get(name)
            if route and route.backend:
                yield from route.backend.samples(hits=sum(tenant.service.range_hits))
                yield from cost_samples(route.own)
            if feed := self._feeds.counters(name):
                yield Metric.FEED_UP.at(feed["feed_up"], tenant=name)
                yield Metric.FEED_GAPS_TOTAL.at(feed["feed_gaps"], tenant=name)
            for address, up in route.shared.reached() if route and route.shared else ():
                yield Metric.SCHEDULER_UP.at(up, tenant=name, scheduler=str(address))

    async def _add_routes(self, settings: Settings) -> None:
        added = []
        for name, tenant in settings.tenants.items():
            if name in self._routes:
                continue
            prefix = self._prefix(settings, name)
            store = await self._store.for_tenant(name, prefix)
            if self._store.uses_prefixes and not prefix:
                store = PrefixedStore(store, prefix)
            own = LocalScheduler(self._queues, settings.tenant(name))
            route = self._routes[name] = _Route(store, prefix, own)
            if addresses := settings.scheduler.addresses:
                route.shared = RemoteScheduler(
                    addresses, Login(name, tenant.secret), own, self._tls
                )
            added.append(name)
        self._reserve_prefixes()
        # All must have ended before a failure closes them.
        for error in await asyncio.gather(*map(self._open_route, added), return_exceptions=True):
            if error is not None:
                raise error

    async def _open_route(self, name: str) -> None:
        route = self._routes[name]
        if route.shared:
            await route.shared.open()
        relay = route.shared.feed(name) if route.shared else None
        await self._feeds.add(name, route.prefix, route.store, relay)

    def _backend_for(
        self, name: str, table: Table, settings: Settings, watch: LoopWatch
    ) -> Backend:
        route, trace = self._routes[name], self._recorder.trace_of(name)
        scheduler = route.shared or route.own
        route.backend = Backend(table, scheduler, route.store, settings, name, trace, watch)
        self._feeds.attach(name, route.backend.copies)
        return route.backend

    async def _close_routes(self, names: Iterable[str]) -> None:
        names = list(names)
        routes, timeout = [*map(self._routes.pop, names)], self._settings.store.timeout
        await asyncio.gather(*(each.backend.close(timeout) for each in routes if each.backend))
        await self._feeds.remove(names)
        await asyncio.gather(*(each.shared.close() for each in routes if each.shared))
        for each in routes:
            each.own.forget()
        parts = [each.store for each in routes if each.store is not self._store]
        await asyncio.gather(*(part.close() for part in parts))
        self._reserve_prefixes()

    def _reserve_prefixes(self) -> None:
        taken = tuple(route.prefix for route in self._routes.values() if route.prefix)
        for route in self._routes.values():
            if isinstance(route.store, PrefixedStore) and not route.prefix:
                route.store.reserved = taken

    def _prefix(self, settings: Settings, name: str) -> bytes:
        return settings.store_prefix(name) if self._store.uses_prefixes else b""


@asynccontextmanager
async def open_gateway(settings: Settings, store: Store) -> AsyncIterator[Gateway]:
    """Serve an open store until the block ends."""
    async with Recorder(settings.record, settings.tenants) as recorder:
        gateway = Gateway(settings, store, recorder)
        try:
            await gateway.open()
            async with gateway.front:
                yield gateway
        finally:
            await gateway.close()
