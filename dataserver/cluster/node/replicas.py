"""A node's part in each partition, as the map has it."""

import asyncio
from collections.abc import Iterable, Sequence

from microfuge.core.settings.cluster import ClusterSettings
from microfuge.dataserver.cluster.node.membership import Membership
from microfuge.dataserver.cluster.replication.copying import Pacer
from microfuge.dataserver.cluster.replication.follower import Follower
from microfuge.dataserver.cluster.replication.local import LocalReplicas
from microfuge.dataserver.cluster.replication.peers import Credentials, Peers
from microfuge.dataserver.cluster.replication.primary import Primary
from microfuge.dataserver.cluster.state import ClusterMap, Note, Partition
from microfuge.dataserver.cluster.tasks import Tasks, Trouble

PURGE_AGAIN_SECONDS = 1.0


class Replicas:
    def __init__(
        self,
        local: LocalReplicas,
        membership: Membership,
        credentials: Credentials,
        settings: ClusterSettings,
        tasks: Tasks,
    ) -> None:
        self.me, _, count = credentials.identity
        self.local = local
        self.membership = membership
        self.credentials = credentials
        self.tasks = tasks
        self.peers = Peers(credentials, settings.lease * 2 / 3, tasks, self._link_lost)
        self.pacer = Pacer(settings.copy_rate)
        self.partitions: Sequence[Partition] = (Partition(),) * count
        self.primaries: dict[int, Primary] = {}
        self.followers: dict[str, Follower] = {}
        self.tenants = ""
        """Those whose writes we ask primaries for. One that was removed is still open."""
        self._maybe_held = set(range(count))
        self._map_changed = asyncio.Event()

    def note(self, note: Note) -> None:
        self.membership.note(note)

    def announce(self, tenants: Iterable[str]) -> None:
        self.tenants = " ".join(tenants)
        for follower in self.followers.values():
            follower.send("tenants", self.tenants)

    def adopt(self, new: ClusterMap) -> None:
        self.partitions = new.partitions
        self.peers.set_nodes(new.nodes)
        for number, partition in enumerate(new.partitions):
            if partition.primary != self.me:
                if primary := self.primaries.pop(number, None):
                    primary.depose()
            elif number in self.primaries:
                self.primaries[number].adopt(partition)
            else:
                self.primaries[number] = Primary(self, number, partition)
            if self.me in partition.leaving:
                self.note(Note(number, partition.epoch, "left", self.me))
            if partition.involves(self.me):
                self._maybe_held.add(number)
        self._map_changed.set()

    def close(self) -> None:
        for primary in self.primaries.values():
            primary.depose()
        for follower in list(self.followers.values()):
            follower.transport.abort()

    async def purge(self) -> None:
        """Delete the partitions that have moved away, once they are whole in their new places."""
        trouble = Trouble()
        while await self._map_changed.wait():
            self._map_changed.clear()
            while unwanted := list(filter(self._unwanted, self._maybe_held)):
                with trouble:
                    await self._purge(unwanted[0])
                    continue
                await asyncio.sleep(PURGE_AGAIN_SECONDS)

    def _unwanted(self, number: int) -> bool:
        return self.partitions[number].at_rest and not self.partitions[number].involves(self.me)

    async def _purge(self, number: int) -> None:
        for tenant in list(self.local.node.tenants.values()):
            start: bytes | None = b""
            while start is not None:
                entries, start = await self.local.page(tenant, number, start)
                if not self._unwanted(number):
                    return
                if entries:
                    await self.local.store(tenant, [(key, None) for key, _ in entries])
                    await self.pacer.pay_for(entries)
        if self._unwanted(number):
            for item, source in list(self.local.marks[number].items()):
                self.local.settle(number, item, source)
            self._maybe_held.discard(number)

    def _link_lost(self, node: str) -> None:
        for primary in self.primaries.values():
            primary.link_lost(node)
