"""A node's part in each partition, as the map has it."""

import asyncio
import contextlib
from collections.abc import Iterable, Iterator, Sequence

from microfuge.core.settings.cluster import ClusterSettings
from microfuge.dataserver.cluster.node.membership import Membership
from microfuge.dataserver.cluster.replication.copying import Pacer
from microfuge.dataserver.cluster.replication.follower import Follower
from microfuge.dataserver.cluster.replication.local import LocalReplicas
from microfuge.dataserver.cluster.replication.peers import Credentials, Peers
from microfuge.dataserver.cluster.replication.primary import Primary
from microfuge.dataserver.cluster.replication.scrub import Scrubber
from microfuge.dataserver.cluster.state import ClusterMap, Note, Partition
from microfuge.dataserver.cluster.tasks import Tasks


class Replicas:
    def __init__(
        self,
        local: LocalReplicas,
        membership: Membership,
        credentials: Credentials,
        settings: ClusterSettings,
        tasks: Tasks,
    ) -> None:
        self.me, cluster, count = credentials.identity
        self.local = local
        self.membership = membership
        self.credentials = credentials
        self.tasks = tasks
        self.peers = Peers(credentials, settings.lease * 2 / 3, tasks, self._link_lost)
        self.pacer = Pacer(settings.copy_rate)
        self.partitions: Sequence[Partition] = (Partition(),) * count
        self.map = ClusterMap(
            cluster=cluster, serial=0, replicas=1, nodes={}, partitions=tuple(self.partitions)
        )
        self.primaries: dict[int, Primary] = {}
        self.followers: dict[str, Follower] = {}
        self.tenants = ""
        """Those whose writes we ask primaries for. One that was removed is still open."""
        self.scrubber = Scrubber(self, self.primaries, settings.copy_rate)
        self.confirmed: set[int] = set()
        """The partitions whose other replicas have agreed with our map since we started.

        Until then etcd's word is not enough for a read, since it may have been restored.
        """
        self.is_repairing = False
        self.maybe_held: set[int] = set()
        self.map_changed = asyncio.Event()

    def note(self, note: Note) -> None:
        self.membership.note(note)

    def announce(self, tenants: Iterable[str]) -> None:
        self.tenants = " ".join(tenants)
        for follower in self.followers.values():
            follower.send("tenants", self.tenants)

    def adopt(self, new: ClusterMap) -> None:
        self.map, self.partitions = new, new.partitions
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
                self.maybe_held.add(number)
        self.map_changed.set()

    def close(self) -> None:
        for primary in self.primaries.values():
            primary.depose()
        for follower in list(self.followers.values()):
            follower.transport.abort()

    @contextlib.contextmanager
    def closed_to_primaries(self) -> Iterator[None]:
        """So that no copy can begin, and compare records that are about to change."""
        self.is_repairing = True
        try:
            yield
        finally:
            self.is_repairing = False

    def _link_lost(self, node: str) -> None:
        for primary in self.primaries.values():
            primary.link_lost(node)
