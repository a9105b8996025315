"""What a cluster keeps in etcd, under /microfuge/CLUSTER/. Each value is JSON with a version.

map             ClusterMap      by the controller
shares/NODE     Shares          by the controller
quotas          Shares          by the controller: its own settings, for `cluster status`
controller      Elected         under the controller's lease
founder         Founder         by the first node
nodes/NODE      Registration    by the node, each time that it joins or stops
members/NODE    Member          under the node's lease
reports/NODE    Report          under the node's lease
draining/NODE   Draining        by `microfuge cluster drain`

Nodes of different releases share these during an upgrade. So a document may gain a field with a
default, which older readers ignore, but a tuple in one must keep its shape.
"""

import contextlib
import zlib
from collections.abc import Mapping
from typing import Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from microfuge.core.errors import StoreError
from microfuge.dataserver.cluster import packing
from microfuge.dataserver.cluster.etcd.client import Entry
from microfuge.dataserver.cluster.policy.demand import NodeLoad, Space, Use
from microfuge.dataserver.policy.provision import TenantQuota
from microfuge.dataserver.wire import CORRUPT, FAILING

VERSION = 1
PROTOCOL = 2
"""What a node or a controller can do. From 2 on, they scrub, keep track of outdated copies, and
read what is packed."""
PACKED_TENANTS = 100
"""Reports and shares of fewer tenants are small, and stay as every release can read them."""
MAP, CONTROLLER, FOUNDER, QUOTAS = "map", "controller", "founder", "quotas"
NODES, MEMBERS, REPORTS = "nodes/", "members/", "reports/"
SHARES, DRAINING = "shares/", "draining/"
HEALTH = ("whole", "moving", "short", "unavailable")
UNSOUND = frozenset({FAILING, CORRUPT})
"""A node with one of these faults does not count towards a whole partition."""

READ_SECONDS = 0.8
"""How long a node trusts its map for reads, after it has seen that it is still a member."""
FENCE_SECONDS = READ_SECONDS * 1.05
"""How long the controller waits for that to run out. The rest is for clocks that drift."""


def partition_of(tenant: str, key: bytes, count: int) -> int:
    return zlib.crc32(key, zlib.crc32(tenant.encode())) % count


def is_packed(tenants: int, protocol: int) -> bool:
    """Whether to pack a report or shares of this many tenants, for a reader of this protocol."""
    return tenants >= PACKED_TENANTS and protocol >= PROTOCOL


def rounded(figure: float) -> float:
    """To four digits, which keeps a value short, and unchanged while nothing happens."""
    return figure and float(f"{figure:.4g}")


class Partition(NamedTuple):
    epoch: int = 0
    """Rises whenever one of the next three fields changes."""
    replicas: tuple[str, ...] = ()
    """Those in sync, the primary first."""
    leaving: tuple[str, ...] = ()
    """Followers that must stop serving reads, so that they can be dropped."""
    joining: str | None = None
    successor: str | None = None
    """The follower that the primary is asked to hand over to."""
    target: tuple[str, ...] = ()

    @property
    def primary(self) -> str | None:
        return self.replicas[0] if self.replicas else None

    @property
    def readers(self) -> tuple[str, ...]:
        return tuple(node for node in self.replicas if node not in self.leaving)

    @property
    def at_rest(self) -> bool:
        return self.replicas[:1] == self.target[:1] and {*self.replicas} == {*self.target} != set()

    def involves(self, node: str) -> bool:
        return node in self.replicas or node in self.target or node == self.joining


class NodeInfo(NamedTuple):
    address: str
    up: bool


class OutdatedCopy(NamedTuple):
    node: str
    in_sync_until: int
    """Unix time, for the operator alone."""
    damaged: bool = False


class Term(NamedTuple):
    """A run of maps by one writer. `recovery` says what it is for."""

    name: str
    first_serial: int
    recovered: bool


class Note(NamedTuple):
    """What a node tells the controller. It counts only while the partition is at that epoch."""

    partition: int
    epoch: int
    kind: Literal["copied", "failed", "yielded", "left"]
    node: str


class Document(BaseModel):
    model_config = ConfigDict(frozen=True)

    version: int = VERSION

    def encode(self) -> bytes:
        return self.model_dump_json().encode()

    @classmethod
    def decode(cls, data: bytes) -> Self:
        with contextlib.suppress(ValidationError):
            if (document := cls.model_validate_json(data)).version == VERSION:
                return document
        try:
            if (version := Document.model_validate_json(data).version) != VERSION:
                raise StoreError(
                    f"the cluster's state in etcd has version {version},"
                    f" and this MicroFuge reads version {VERSION}"
                )
            return cls.model_validate_json(data)
        except ValidationError:
            raise StoreError(f"the cluster's {cls.__name__} in etcd is malformed") from None

    @classmethod
    def at(cls, name: str, entries: Mapping[str, Entry]) -> Self | None:
        return cls.decode(entries[name].value) if name in entries else None

    @classmethod
    def under(cls, prefix: str, entries: Mapping[str, Entry]) -> dict[str, Self]:
        return {
            name.removeprefix(prefix): cls.decode(entry.value)
            for name, entry in entries.items()
            if name.startswith(prefix)
        }


class ClusterMap(Document):
    cluster: str
    """Random, so that a folder is never mistaken for part of a later cluster of the same name."""
    serial: int
    replicas: int
    nodes: dict[str, NodeInfo]
    partitions: tuple[Partition, ...]
    min_in_sync: int = 1
    faults: dict[str, frozenset[str]] = {}
    """Of the disks of the nodes that have any."""
    protocols: dict[str, int] = {}
    outdated: dict[int, tuple[OutdatedCopy, ...]] = {}
    """For each partition that is not whole, the nodes that were in sync, the latest first."""
    terms: tuple[Term, ...] = ()
    disputed_by: str | None = None
    """A node that has seen a newer map. It writes this itself, and then nobody follows this one."""

    def health(self, partition: Partition) -> str:
        up = [node for node in partition.replicas if node in self.nodes and self.nodes[node].up]
        if self.disputed_by or not up:
            return "unavailable"
        if sum(UNSOUND.isdisjoint(self.faults.get(node, ())) for node in up) < self.replicas:
            return "short"
        return "whole" if partition.at_rest else "moving"


class Shares(Document):
    tenants: dict[str, TenantQuota]
    spare: float = 0
    """The VOPs a second that these weights share out."""
    packed: str | None = None
    """In place of `tenants`: see `packing`."""
    protocol: int = 1
    """The controller's."""

    def quotas(self) -> dict[str, TenantQuota]:
        return self.tenants if self.packed is None else packing.unpack_quotas(self.packed)


class Elected(Document):
    host: str
    process: int
    protocol: int = 1


class Founder(Document):
    node: str
    has_records: bool


class Registration(Document):
    address: str
    stopped: bool = False
    """It has promised to serve nothing more, so nobody need wait for its lease."""
    protocol: int = 1
    held: dict[int, int] | None = None
    """The partitions that it had records of when it started, each with the epoch that it knew."""


class Member(Document):
    notes: frozenset[Note] = frozenset()
    faults: frozenset[str] = frozenset()
    damaged: frozenset[int] = frozenset()
    """The partitions in which it has met a corrupt file."""

    @property
    def is_sound(self) -> bool:
        return UNSOUND.isdisjoint(self.faults)


class Report(Document):
    """A node's latest period. The planner's `NodeLoad` says what the figures are."""

    capacity: float
    reads: dict[str, Use]
    writes: dict[str, Use]
    queued: dict[str, float]
    space: Space | None = None
    packed: str | None = None
    """In place of `reads`, `writes` and `queued`: see `packing`."""

    def load(self) -> NodeLoad:
        if self.packed is None:
            return NodeLoad.of(self.capacity, self.reads, self.writes, self.queued)
        return packing.unpack_load(self.packed, self.capacity)

    def for_reader(self, protocol: int) -> Self:
        """Packed, if it is large and a controller of this protocol can read that."""
        if not is_packed(len(self.reads.keys() | self.writes.keys()), protocol):
            return self
        packed = packing.pack_load(self.load())
        return self.model_copy(update={"reads": {}, "writes": {}, "queued": {}, "packed": packed})


class Draining(Document):
    lost: bool = False
    """Its disk will never come back, so partitions that only it had may go on without it."""
