"""A key in etcd that one process holds for as long as it keeps renewing a lease."""

from collections.abc import Mapping

from microfuge.dataserver.cluster.etcd.client import Condition, Entry, Etcd, Put, created_at

RENEW_SECONDS = 0.25


class LeasedKey:
    def __init__(self, etcd: Etcd, name: str, seconds: int) -> None:
        self.entry: Entry | None = None
        """The key as it was last read, if it was ours."""
        self._etcd = etcd
        self._name = name
        self._seconds = seconds
        self._lease = 0

    @property
    def still_held(self) -> Condition:
        """Fences a write. It fails if the key has been lost, however long we were paused."""
        return created_at(self._name, self.entry.created if self.entry else -1)

    def is_ours(self, entry: Entry) -> bool:
        return entry.lease == self._lease

    def leased(self, value: bytes) -> Put:
        """A value that will go when this key does."""
        return Put(value, self._lease)

    async def take(self, value: bytes, also: Mapping[str, Put | None]) -> bool:
        """Create the key if nobody has it, with `also` in the same step."""
        if not (self._lease and await self._etcd.renew(self._lease)):
            self._lease = await self._etcd.grant(self._seconds)
        changes = {self._name: self.leased(value), **also}
        await self._etcd.commit(changes, [created_at(self._name, 0)])
        return await self._look()

    async def renew(self) -> bool:
        """Return whether the key was ours at some moment during the call."""
        # There must be time to try another member of etcd before the lease runs out.
        await self._etcd.renew(self._lease, self._seconds / 3)
        return await self._look()

    async def release(self) -> None:
        self.entry = None
        if self._lease:
            await self._etcd.revoke(self._lease)

    async def _look(self) -> bool:
        entries, _ = await self._etcd.read(self._name, self._seconds / 3)
        entry = entries.get(self._name)
        self.entry = entry if entry and self.is_ours(entry) else None
        return self.entry is not None
