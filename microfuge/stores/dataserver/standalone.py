"""`dataserver://[tenant[:token]@]host[:port]`: one tenant of a `microfuge dataserver`."""

import asyncio
import json
import ssl
from abc import abstractmethod
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from typing import Any, Self
from urllib.parse import parse_qsl, unquote, unquote_to_bytes

from microfuge.core.errors import SettingsError, StoreError
from microfuge.core.feed import Feed
from microfuge.core.net.tls import TLS_FILES, client_tls
from microfuge.core.record import Record
from microfuge.core.units import Address
from microfuge.dataserver import wire
from microfuge.dataserver.wire import checked_key
from microfuge.stores import limits, urls
from microfuge.stores.base import Found, Store, each_found
from microfuge.stores.dataserver.feed import LinkFeed
from microfuge.stores.dataserver.link import DataServerLink, once_started

START_SECONDS = 3.0
"""How long opening waits for a dataserver that was started at the same time."""


class UnreadableRange(bytes):
    """What `on_corrupt` gets for a damaged file: keys from this one up to `stop` may be lost."""

    stop: bytes | None

    def __new__(cls, start: bytes, stop: bytes | None) -> Self:
        self = super().__new__(cls, start)
        self.stop = stop
        return self


class WriteCalls(Store):
    """The same messages go to one dataserver, or to a cluster's primary."""

    @abstractmethod
    async def _write(self, name: str, key: bytes, *fields: object) -> Any: ...

    async def put(
        self, key: bytes, value: bytes, *, flags: int = 0, ttl: float | None = None
    ) -> None:
        await self._write("put", checked_key(key), *_fields(limits.to_put(value, flags, ttl)))

    async def delete(self, key: bytes) -> bool:
        return bool(await self._write("delete", checked_key(key)))

    async def swap(
        self, key: bytes, old: Record | None, new: Record | None, *, keep_ttl: bool = False
    ) -> bool:
        expected = (None, 0) if old is None else _fields(limits.to_swap(old))[:2]
        fields = *expected, bool(keep_ttl), *_fields(limits.to_swap(new))
        return bool(await self._write("swap", checked_key(key), *fields))


class _ServerTenantStore(WriteCalls):
    def __init__(self, link: DataServerLink) -> None:
        self._link = link

    async def close(self) -> None:
        await self._link.close()

    async def get(self, key: bytes) -> Record | None:
        fields = await self._link.read("get", checked_key(key))
        return None if fields is None else Record(*fields)

    def batches(self, key: bytes) -> bool:
        return True

    async def get_many(self, keys: Sequence[bytes]) -> list[Record | None]:
        """Return a record or None for each key, in order."""
        found: list[Record | None] = []
        while len(found) < len(keys):
            wanted = keys[len(found) : len(found) + wire.MAX_KEYS]
            page = await self._link.read("get_many", *map(checked_key, wanted))
            found += [None if fields is None else Record(*fields) for fields in page]
        return found

    async def get_many_from(self, node: str, keys: Sequence[bytes]) -> Sequence[Found]:
        """As `get_many`, but a corrupt record or a key that is too long fails only itself."""
        try:
            return await self.get_many(keys)
        except wire.TryAgain:
            raise
        except StoreError:
            return await each_found(map(self.get, keys))

    async def _write(self, name: str, key: bytes, *fields: object) -> Any:
        return await self._link.write(name, key, *fields)

    async def scan(
        self,
        start: bytes = b"",
        stop: bytes | None = None,
        *,
        on_corrupt: Callable[[bytes], object] | None = None,
    ) -> AsyncIterator[tuple[bytes, Record]]:
        """Yield the records from `start` and below `stop`, in key order, as they were at first.

        An unreadable record is a `StoreError`, unless `on_corrupt` is given to take its key.
        """
        # The snapshot belongs to a connection, and ends with it.
        link = self._link.another()
        try:
            await link.read_once("snapshot")
            following: bytes | None = checked_key(start)
            while following is not None:
                page, following = await link.read_once("scan", following, stop, wire.MAX_KEYS)
                for each in records_in(page, on_corrupt):
                    yield each
        finally:
            await link.close()

    def node(self, key: bytes) -> str:
        return f"dataserver://{self._link.address}"

    def feed(self) -> Feed:
        async def find_link() -> DataServerLink:
            return self._link

        return LinkFeed(find_link)

    async def stats(self) -> dict[str, Any]:
        """What this tenant has used, and how busy the server is."""
        stats: dict[str, Any] = json.loads(await self._link.read("stats"))
        return stats


class DataServerStore(_ServerTenantStore):
    """With a token and no tenant, it is the way to every tenant: the token is the server's own."""

    def __init__(self, url: str) -> None:
        parts = urls.split(url)
        if parts.path.strip("/"):
            raise SettingsError("a dataserver URL is dataserver://TENANT:TOKEN@HOST:PORT")
        self._address = Address(parts.hostname or "", parts.port or wire.PORT)
        self._token = unquote_to_bytes(parts.password) if parts.password else None
        self._tls = tls_from(dict(parse_qsl(parts.query, keep_blank_values=True)))
        self._for_all = bool(self._token and not parts.username)
        self.uses_prefixes = not self._for_all
        self._links: list[DataServerLink] = []
        super().__init__(self._link_for(unquote(parts.username or "default")))

    async def open(self) -> None:
        link = self._link_for(wire.NO_TENANT) if self._for_all else self._link
        await once_started(link.connect, START_SECONDS)

    async def for_tenant(self, name: str, prefix: bytes) -> Store:
        if not self._for_all:
            return await super().for_tenant(name, prefix)
        await (link := self._link_for(name)).connect()
        return _ServerTenantStore(link)

    async def close(self) -> None:
        await asyncio.gather(*(link.close() for link in self._links))

    def _link_for(self, tenant: str) -> DataServerLink:
        self._links.append(DataServerLink(self._address, tenant, self._token, self._tls))
        return self._links[-1]


def records_in(
    page: list[Any], on_corrupt: Callable[[bytes], object] | None
) -> Iterator[tuple[bytes, Record]]:
    for key, *fields in page:
        if isinstance(fields[0], bytes):
            yield key, Record(*fields)
        elif on_corrupt:
            on_corrupt(UnreadableRange(key, fields[1]) if fields[1:] else key)
        else:
            raise StoreError(fields[0])


def tls_from(options: dict[str, str]) -> ssl.SSLContext | None:
    if not options:
        return None
    if options.pop("tls", "on") != "on" or options.keys() - set(TLS_FILES):
        raise SettingsError(f"a dataserver URL takes the options tls=on, {', '.join(TLS_FILES)}")
    return client_tls("the store URL's options", *map(options.get, TLS_FILES))


def _fields(record: Record | None) -> tuple[Any, ...]:
    return () if record is None else (memoryview(record.value), int(record.flags), record.ttl)
