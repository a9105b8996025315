"""The plain cache, which starts to grant tickets when a read first names a loader."""

from collections.abc import Iterator
from contextlib import AsyncExitStack
from functools import partial
from typing import TYPE_CHECKING, Self

from microfuge.cache.server.server import CacheServer
from microfuge.cache.server.tenants import CacheTenant
from microfuge.core.errors import SettingsError
from microfuge.core.metrics import Sample
from microfuge.core.settings import Settings

if TYPE_CHECKING:
    from microfuge.loaders.schedulers import Schedulers


class TicketingCache:
    """What `microfuge cache` runs. Like its `front`, it listens only on entering."""

    def __init__(self, front: CacheServer, settings: Settings) -> None:
        self.front = front
        self._settings = settings
        self._schedulers: Schedulers | None = None
        self._offer_loaders()

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            stack.push_async_callback(self._close_schedulers)
            await self._connect(self._settings)
            await stack.enter_async_context(self.front)
            self._opened = stack.pop_all()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self._opened.aclose()

    async def reload(self, settings: Settings) -> None:
        """Take all of the new settings, or raise `MicroFugeError` and take none."""
        if _of_queues(settings) != _of_queues(self._settings):
            raise SettingsError("changing store.concurrency or [scheduler] needs a restart")
        try:
            await self._connect(settings)
            await self.front.reload(settings)
            self._settings = settings
            self._offer_loaders()
        finally:
            if self._schedulers:
                await self._schedulers.adopt(self._settings)

    def samples(self) -> Iterator[Sample]:
        """The cache's metrics, and a gateway's once tickets are asked for."""
        yield from self.front.samples()
        if self._schedulers:
            yield from self._schedulers.samples()

    def _offer_loaders(self) -> None:
        for name, tenant in self.front.tenants.items():
            tenant.service.open_loaders = partial(self._open_loaders, name, tenant)

    def _open_loaders(self, name: str, tenant: CacheTenant) -> object:
        loaders = self._need_schedulers().open_loaders(name, tenant.service, self._settings)
        tenant.stats.more = loaders.stats
        return loaders

    def _need_schedulers(self) -> "Schedulers":
        if self._schedulers is None:
            # Loaded late, so that a cache that is asked for no ticket spends no memory on them.
            from microfuge.loaders.schedulers import Schedulers

            self._schedulers = Schedulers(self._settings)
        return self._schedulers

    async def _connect(self, settings: Settings) -> None:
        if settings.scheduler.addresses:
            await self._need_schedulers().connect(settings)

    async def _close_schedulers(self) -> None:
        if self._schedulers:
            await self._schedulers.close()


def _of_queues(settings: Settings) -> object:
    return settings.store.concurrency, settings.scheduler
