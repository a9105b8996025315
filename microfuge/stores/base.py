"""The interface between the pipeline and a store."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Self

from microfuge.core.errors import SettingsError
from microfuge.core.feed import Feed
from microfuge.core.record import Record


class Store(ABC):
    """A key-value store. Subclasses need only `get`, `put` and `delete`.

    A failure is a `StoreError`, never an absent key. A store never repeats a write by itself.
    """

    uses_prefixes = True
    """False where `for_tenant` keeps tenants apart by their names."""

    cancels_reads = False
    """True where cancelling `get` stops the store's work. A read nobody waits for then is."""

    @abstractmethod
    async def get(self, key: bytes) -> Record | None:
        """Return the record, or None if the key is absent or expired. Never reads a replica."""

    @abstractmethod
    async def put(
        self, key: bytes, value: bytes, *, flags: int = 0, ttl: float | None = None
    ) -> None:
        """Return once the store has the value. `ttl` is in seconds, above 0."""

    @abstractmethod
    async def delete(self, key: bytes) -> bool:
        """Remove the key, and say whether it was there."""

    async def swap(
        self, key: bytes, old: Record | None, new: Record | None, *, keep_ttl: bool = False
    ) -> bool:
        """Replace `old`, just returned by `get`, with `new`. None stands for absent.

        Returns False, having changed nothing, if the value or flags have changed since. With
        `keep_ttl` the key's expiry stays as it is; `new.ttl` is then the estimate for stores
        that cannot leave it alone.

        This default does not check. That is right while one gateway is a key's only writer,
        because the pipeline runs a key's writes one at a time.
        """
        if new is None:
            await self.delete(key)
        else:
            await self.put(key, new.value, flags=new.flags, ttl=new.ttl or None)
        return True

    def node(self, key: bytes) -> str:
        """Name the node that takes `key`'s writes. Each node has its own ticket queue.

        Processes share a scheduler's queues by these names, so a name is the same in every
        process, differs between stores and holds no secret.
        """
        return f"{type(self).__module__}:{type(self).__qualname__}"

    def read_nodes(self, key: bytes) -> Sequence[str]:
        """Name the nodes that may serve a read: at least one, and otherwise none known to be down.

        This is called on every miss, so it does no I/O.
        """
        return (self.node(key),)

    async def get_from(self, node: str, key: bytes) -> Record | None:
        """Read from one of `read_nodes`, or from the primary if that node fails or lacks the key.

        A replica's answer may be stale.
        """
        return await self.get(key)

    async def for_tenant(self, name: str, prefix: bytes) -> "Store":
        """Return the part of this open store that holds a tenant's keys.

        It closes with the store. Unless it is the store itself, it may also be closed sooner.
        """
        return _Prefixed(self, prefix) if prefix else self

    def feed(self) -> Feed | None:
        """Return the open store's feed of changed keys, if it has one. It has one follower.

        With `uses_prefixes`, the feed has every tenant's keys, whole. Without, each tenant's part
        of the store has a feed of its own.
        """
        return None

    def with_queries(self, queries: Mapping[str, str]) -> Self:
        """Before `open`: have keys with these prefixes answered by SQL. Returns the store."""
        if queries:
            raise SettingsError("store.queries needs a postgresql:// store")
        return self

    async def open(self) -> None:  # noqa: B027 - optional
        """Take what the store needs, and fail now if it cannot work."""

    async def close(self) -> None:  # noqa: B027 - optional
        """Release what `open` took."""

    async def __aenter__(self) -> Self:
        await self.open()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.close()


class _Prefixed(Store):
    def __init__(self, store: Store, prefix: bytes) -> None:
        self._store = store
        self._prefix = prefix
        self.cancels_reads = store.cancels_reads

    async def get(self, key: bytes) -> Record | None:
        return await self._store.get(self._prefix + key)

    async def put(
        self, key: bytes, value: bytes, *, flags: int = 0, ttl: float | None = None
    ) -> None:
        await self._store.put(self._prefix + key, value, flags=flags, ttl=ttl)

    async def delete(self, key: bytes) -> bool:
        return await self._store.delete(self._prefix + key)

    async def swap(
        self, key: bytes, old: Record | None, new: Record | None, *, keep_ttl: bool = False
    ) -> bool:
        return await self._store.swap(self._prefix + key, old, new, keep_ttl=keep_ttl)

    def node(self, key: bytes) -> str:
        return self._store.node(self._prefix + key)

    def read_nodes(self, key: bytes) -> Sequence[str]:
        return self._store.read_nodes(self._prefix + key)

    async def get_from(self, node: str, key: bytes) -> Record | None:
        return await self._store.get_from(node, self._prefix + key)
