"""The keys of a tenant with no store prefix, beside tenants that have one.

That is how a gateway's first tenant keeps its old keys when a second is added.
"""

from collections.abc import Sequence

from microfuge.core.errors import StoreError
from microfuge.core.record import Record
from microfuge.stores.base import Store


class UnprefixedStore(Store):
    """Every key of a store but those under the `reserved` prefixes."""

    def __init__(self, store: Store) -> None:
        self.reserved: tuple[bytes, ...] = ()
        self.cancels_reads = store.cancels_reads
        self._store = store

    async def get(self, key: bytes) -> Record | None:
        return await self._store.get(self._own(key))

    async def put(
        self, key: bytes, value: bytes, *, flags: int = 0, ttl: float | None = None
    ) -> None:
        await self._store.put(self._own(key), value, flags=flags, ttl=ttl)

    async def delete(self, key: bytes) -> bool:
        return await self._store.delete(self._own(key))

    async def swap(
        self, key: bytes, old: Record | None, new: Record | None, *, keep_ttl: bool = False
    ) -> bool:
        return await self._store.swap(self._own(key), old, new, keep_ttl=keep_ttl)

    def node(self, key: bytes) -> str:
        return self._store.node(key)

    def read_nodes(self, key: bytes) -> Sequence[str]:
        return self._store.read_nodes(key)

    async def get_from(self, node: str, key: bytes) -> Record | None:
        return await self._store.get_from(node, self._own(key))

    def _own(self, key: bytes) -> bytes:
        if key.startswith(self.reserved):
            raise StoreError("the key starts with another tenant's store prefix")
        return key
