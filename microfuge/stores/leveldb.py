"""`leveldb:PATH`: the dataserver's engine, inside this process."""

import asyncio
import os
import socket
from collections.abc import Awaitable
from contextlib import AsyncExitStack
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from microfuge.core.errors import OutcomeUnknown, SettingsError, StoreError
from microfuge.core.record import Record
from microfuge.dataserver import require_plyvel
from microfuge.dataserver.storage.folder import DataFolder
from microfuge.stores import limits
from microfuge.stores.base import Store

if TYPE_CHECKING:
    from microfuge.dataserver.storage.engine import Engine

T = TypeVar("T")


class _Database(Store):
    """One tenant's LevelDB."""

    def __init__(self, node: str, engine: "Engine | None" = None) -> None:
        self._node = node
        self._opened = engine

    async def get(self, key: bytes) -> Record | None:
        return await _bounded(self._engine.get(key), StoreError)

    async def put(
        self, key: bytes, value: bytes, *, flags: int = 0, ttl: float | None = None
    ) -> None:
        await _bounded(self._engine.put(key, limits.to_put(value, flags, ttl)), OutcomeUnknown)

    async def delete(self, key: bytes) -> bool:
        return await _bounded(self._engine.delete(key), OutcomeUnknown)

    async def swap(
        self, key: bytes, old: Record | None, new: Record | None, *, keep_ttl: bool = False
    ) -> bool:
        call = self._engine.swap(key, old, limits.to_swap(new), keep_ttl=keep_ttl)
        return await _bounded(call, OutcomeUnknown)

    def node(self, key: bytes) -> str:
        return self._node

    @property
    def _engine(self) -> "Engine":
        if self._opened is None:
            raise StoreError("the store is closed")
        return self._opened


class _TenantDatabase(_Database):
    """It is listed in `still_open` until it has closed, by itself or with the whole store."""

    def __init__(self, node: str, engine: "Engine", still_open: set["_TenantDatabase"]) -> None:
        super().__init__(node, engine)
        self._still_open = still_open
        still_open.add(self)

    async def close(self) -> None:
        await self._engine.close()
        self._still_open.discard(self)


class LevelDBStore(_Database):
    """The tenant `default`, and the way to the others in the same data folder."""

    uses_prefixes = False

    def __init__(self, url: str) -> None:
        path = url.partition(":")[2]
        # Read as a path, leveldb://data would be /data.
        if not path or (path.startswith("//") and not path.startswith("///")):
            raise SettingsError("a LevelDB store URL is leveldb:PATH, such as leveldb:data")
        try:
            self._path = Path(path).expanduser().absolute()
        except RuntimeError:
            raise SettingsError(f"cannot find the home folder in {path}") from None
        super().__init__(f"{socket.gethostname()}:{os.path.realpath(self._path)}")
        self._cleanup = AsyncExitStack()
        self._tenants: set[_TenantDatabase] = set()

    async def open(self) -> None:
        require_plyvel()
        from microfuge.dataserver.storage.engine import Engine

        async with AsyncExitStack() as cleanup:
            self._folder = folder = await asyncio.to_thread(DataFolder, self._path)
            cleanup.callback(folder.close)
            self._opened = await Engine.open(await asyncio.to_thread(folder.tenant, "default"))
            cleanup.push_async_callback(self._opened.close)
            cleanup.push_async_callback(self._close_tenants)
            self._cleanup = cleanup.pop_all()

    async def for_tenant(self, name: str, prefix: bytes) -> Store:
        if name == "default":
            return self
        engine = await self._engine.open(await asyncio.to_thread(self._folder.tenant, name))
        # Tenants share the disk, and so its queue.
        return _TenantDatabase(self._node, engine, self._tenants)

    async def close(self) -> None:
        # The folder must stay locked until the engine has closed, even if our caller gives up.
        await asyncio.shield(self._cleanup.aclose())

    async def _close_tenants(self) -> None:
        await asyncio.gather(*(tenant.close() for tenant in self._tenants))


async def _bounded(call: Awaitable[T], failure: type[StoreError]) -> T:
    try:
        async with asyncio.timeout(limits.BACKSTOP_SECONDS):
            return await call
    except TimeoutError:
        raise failure("LevelDB did not answer in time") from None
