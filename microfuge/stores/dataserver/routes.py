"""A client's view of a dataserver cluster: the map, and each tenant's links to the nodes."""

import asyncio
import contextlib
import logging
import ssl
import time
from typing import Any

from microfuge.core.errors import StoreError
from microfuge.core.units import parse_address
from microfuge.dataserver.cluster import state
from microfuge.dataserver.cluster.etcd.client import Etcd
from microfuge.dataserver.cluster.etcd.mirror import Mirror
from microfuge.dataserver.cluster.etcd.url import EtcdPlace
from microfuge.dataserver.cluster.state import ClusterMap
from microfuge.dataserver.cluster.tasks import Tasks
from microfuge.dataserver.wire import TryAgain
from microfuge.stores.dataserver.link import DataServerLink, NotStarted

SHUN_SECONDS = 1.0
LAST_REPLIES_SECONDS = 0.1
"""A node that is stopping still says which calls it has not applied."""

log = logging.getLogger(__name__)


class Routes:
    """A node is named by its address, as a single dataserver is."""

    def __init__(self, place: EtcdPlace, token: bytes | None, tls: ssl.SSLContext | None) -> None:
        self.map: ClusterMap | None = None
        self.primaries: list[str] = []
        self.readers: list[tuple[str, ...]] = []
        """By partition. The primary is first among the readers."""
        self.up: list[str] = []
        self._etcd = Etcd(place)
        self._mirror = Mirror(self._etcd, state.MAP, self._map_changed)
        self._token, self._tls = token, tls
        self._links: dict[tuple[str, str], DataServerLink] = {}
        self._shunned_until: dict[str, float] = {}
        self._tasks = Tasks()
        self._cleanup = contextlib.AsyncExitStack()

    async def open(self) -> None:
        self._changed: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        await self._cleanup.enter_async_context(self._etcd)
        await self._cleanup.enter_async_context(self._tasks)
        await self._mirror.refresh()
        self._tasks.keep(self._mirror.follow)

    def require_map(self) -> None:
        if self.map is None and ClusterMap.at(state.MAP, self._mirror.entries) is None:
            raise NotStarted(
                f"etcd has no cluster named {self._etcd.place.cluster}: start microfuge controller"
            )

    async def close(self) -> None:
        await self._cleanup.aclose()
        self.map = None
        await asyncio.gather(*(link.close() for link in self._links.values()))

    def partition_of(self, tenant: str, key: bytes) -> int:
        if self.map is None:
            raise StoreError("the store is closed")
        return state.partition_of(tenant, key, len(self.primaries))

    def is_shunned(self, node: str) -> bool:
        return node in self._shunned_until and time.monotonic() < self._shunned_until[node]

    async def link(self, tenant: str, node: str, partition: int | None = None) -> DataServerLink:
        """Return a connected link. A frozen node is waited for only while the map points to it."""
        if self.map is None:
            raise StoreError("the store is closed")
        if not node:
            raise TryAgain("the cluster has no node yet")
        if (link := self._links.get((tenant, node))) is None:
            address = parse_address(node.removeprefix("dataserver://"))
            link = self._links[tenant, node] = DataServerLink(
                address, tenant, self._token, self._tls
            )
        if link.connected:
            return link
        connecting: asyncio.Future[Any] = asyncio.ensure_future(link.connect())
        try:
            while not connecting.done():
                if node not in (self.up if partition is None else self.readers[partition]):
                    raise TryAgain(f"the dataserver at {link.address} did not answer in time")
                await asyncio.wait([connecting, self._changed], return_when=asyncio.FIRST_COMPLETED)
            connecting.result()
        except TryAgain:
            self._shunned_until[node] = time.monotonic() + SHUN_SECONDS
            raise
        finally:
            connecting.cancel()
        return link

    async def changed(self, seconds: float) -> None:
        """Wait for a new map, but no longer than this."""
        await asyncio.wait([self._changed], timeout=seconds)

    def _map_changed(self) -> None:
        try:
            new = ClusterMap.at(state.MAP, self._mirror.entries)
        except StoreError as error:
            log.error("%s", error)
            return
        if new is None:
            return
        names = {node: f"dataserver://{info.address}" for node, info in new.nodes.items()}
        was_up, self.map = self.up, new
        self.up = [names[node] for node, info in new.nodes.items() if info.up]
        self.primaries = [names.get(each.primary or "", "") for each in new.partitions]
        self.readers = [tuple(names[node] for node in each.readers) for each in new.partitions]
        down, known = {*was_up} - {*self.up}, {*names.values()}
        for (tenant, node), link in list(self._links.items()):
            if node in down or node not in known:  # It may be frozen, with our calls unread.
                asyncio.get_running_loop().call_later(LAST_REPLIES_SECONDS, link.hang_up)
            if node not in known:
                del self._links[tenant, node]
                self._shunned_until.pop(node, None)
        self._changed.set_result(None)
        self._changed = asyncio.get_running_loop().create_future()
