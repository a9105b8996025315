"""One round of the controller: from the nodes' reports to each node's terms, and to a layout.

Weights and reservations follow demand in every round. Data moves only when that is not enough: a
node's fair-share demand has been over its capacity, or its reservations over its floor, for a time
that is shorter the further over it is. What replica selection can even out moves nothing.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from microfuge.dataserver.cluster.policy import reservations, routing
from microfuge.dataserver.cluster.policy.arrays import (
    UNKNOWN,
    Floats,
    Indexes,
    numbered,
    numbers_of,
    ratio,
)
from microfuge.dataserver.cluster.policy.demand import (
    HEADROOM,
    Layout,
    NodeLoad,
    Space,
    max_min_shares,
)
from microfuge.dataserver.cluster.policy.placement import PartitionLoad, Placement, pressure
from microfuge.dataserver.cluster.policy.traffic import Traffic
from microfuge.dataserver.cluster.policy.weights import WeightAllocator
from microfuge.dataserver.policy.fair_queue import LEAST_WEIGHT
from microfuge.dataserver.policy.provision import LEAST_SPARE, TenantQuota

PATIENCE_SECONDS = 2.0
"""Pressure above `CALM`, times how long it lasts: 40 s when just over, and 4 s at 1.45."""
CALM = 0.95
TIDY_SECONDS = 60.0
"""How often spare replicas are looked for. One goes when it has been spare twice running."""
EXTRA_REPLICAS = 3
DRAIN_SECONDS = 8.0
"""A tenant also asks for the rate that would clear its queue in this time.

A light tenant's few requests give a rough shape, and its queues show where that is too low.
"""


class NodeTerms(NamedTuple):
    """What a round gives one node."""

    quotas: Floats
    """A row for each field of `TenantQuota`, and a column for each tenant."""
    spare: float
    """The VOPs a second that reservations leave, to be shared by weight."""


class Planner:
    """`divide` may run in one thread while `place` runs in another."""

    extra_replicas = EXTRA_REPLICAS

    def __init__(self) -> None:
        self.spaces: Mapping[str, Space] = {}
        """Of the nodes that report their disks."""
        self._allocator = WeightAllocator()
        self._tenants: dict[str, int] = {}
        self._reads, self._writes = Traffic(0, 0), Traffic(0, 0)
        self._capacities: dict[str, float] = {}
        self._loads: list[PartitionLoad] = []
        self._strain: dict[str, float] = {}
        self._untidy_seconds = 0.0
        self._cooled: set[int] = set()

    def divide(
        self,
        tenants: Mapping[str, TenantQuota],
        loads: Mapping[str, NodeLoad],
        layout: Layout,
        seconds: float,
    ) -> dict[str, NodeTerms]:
        """Take a period's reports, and the replicas now serving. Return each node's terms."""
        layout = [[node for node in nodes if node in loads] for nodes in layout]
        # A share on a node that holds nothing would be a share of nothing.
        serving = sorted({node for nodes in layout for node in nodes})
        self._capacities = {node: load.capacity for node, load in loads.items()}
        self._untidy_seconds += seconds
        self._follow_tenants(tenants, len(layout))
        rows = {node: numbers_of(load.tenants, self._tenants) for node, load in loads.items()}
        quotas = np.array(list(tenants.values()), float).reshape(-1, len(TenantQuota._fields)).T
        (_, gets, puts), reads, writes = quotas, self._reads, self._writes
        reads.add(((x.reads, rows[n], x.capacity) for n, x in loads.items()), seconds, gets > 0)
        writes.add(((x.writes, rows[n], x.capacity) for n, x in loads.items()), seconds, puts > 0)
        if not serving or not tenants:
            return {}

        capacities = np.array([self._capacities[node] for node in serving], float)
        replicas = routing.replicas_of(layout, serving)
        scales = self._fair_scales(quotas, replicas.sum(axis=1), capacities.sum())
        fair = scales @ reads.vops, scales @ writes.vops
        gets, puts = reservations.by_partition(gets, reads), reservations.by_partition(puts, writes)
        booked = reads.unit_booking @ gets, writes.unit_booking @ puts
        self._loads = [PartitionLoad(*each) for each in np.array([*fair, *booked]).T.tolist()]
        routes, even = routing.balanced(replicas, *fair, capacities), routing.splits(replicas)
        by_node = fair[0] @ routes + fair[1] @ replicas, booked[0] @ even + booked[1] @ replicas
        self._note_pressures(serving, *by_node, seconds)

        # From here on, the columns are nodes and not partitions.
        asked = reads.vops @ routes + writes.vops @ replicas
        gets, puts = gets @ even, puts @ replicas
        reserved = gets * reads.unit_vops[:, None] + puts * writes.unit_vops[:, None]
        left = capacities - np.minimum(reserved, asked).sum(axis=0)
        spare = dict(zip(serving, np.maximum(left, LEAST_SPARE * capacities).tolist(), strict=True))
        for column, node in enumerate(serving):
            asked[:, column] += self._queued(loads[node], rows[node]) / DRAIN_SECONDS
        weights = self.local_weights({name: t.weight for name, t in tenants.items()}, asked, spare)
        local = np.array([weights, gets, puts])
        return {node: NodeTerms(local[..., n], spare[node]) for n, node in enumerate(serving)}

    def local_weights(
        self, weights: Mapping[str, float], asked: Floats, spare: Mapping[str, float]
    ) -> Floats:
        """By tenant and node. On every node they add up to what the global weights do."""
        shares = self._allocator.allocate(weights, asked, spare)
        local: Floats = shares * sum(weights.values()) / np.fromiter(spare.values(), float)
        return local.clip(min=LEAST_WEIGHT)

    def place(self, layout: Layout, nodes: Collection[str], replicas: int) -> list[tuple[str, ...]]:
        """Take the layout last aimed at, and return the one to aim at, on these nodes alone."""
        strained, tidy = self.strained(), self._untidy_seconds >= TIDY_SECONDS
        known = self._capacities or {"": 1.0}
        usual = sum(known.values()) / len(known)  # For a node that has yet to report.
        capacities = {node: known.get(node, usual) for node in sorted(nodes)}
        loads = self._loads or [PartitionLoad()] * len(layout)
        placement = Placement(layout, loads, capacities, self.spaces)
        placement.complete(replicas)
        placement.relieve_disks()
        if tidy:
            cooled = placement.cooled(replicas)
            for partition in sorted(cooled & self._cooled):
                placement.drop_replica(partition)
            self._cooled, self._untidy_seconds = cooled, 0.0
        if strained and known.keys() >= capacities.keys():  # A silent node only looks empty.
            placement.relieve(strained, replicas + self.extra_replicas)
            self._strain = {}
        placement.fill_sparse_nodes()
        placement.level_primaries()
        return placement.layout

    def strained(self) -> list[str]:
        """Once one node has been over for long enough, all that are over."""
        strain = self._strain
        return list(strain) if max(strain.values(), default=0) >= PATIENCE_SECONDS else []

    def _follow_tenants(self, tenants: Collection[str], partitions: int) -> None:
        """Give each tenant the row of its place in `tenants`, and keep what is known of it."""
        if partitions != self._reads.vops.shape[1]:
            self._tenants = {}
            self._reads, self._writes = Traffic(0, partitions), Traffic(0, partitions)
        if list(tenants) != list(self._tenants):
            for traffic in (self._reads, self._writes):
                traffic.keep(numbers_of(tenants, self._tenants))
            self._tenants = numbered(tenants)

    def _queued(self, load: NodeLoad, rows: Indexes) -> Floats:
        queued = np.zeros(len(self._tenants) + 1)
        queued[rows] = load.queued
        return queued[:UNKNOWN]

    def _fair_scales(self, quotas: Floats, copies: Floats, capacity: float) -> Floats:
        """Each tenant's fair-share demand, as a multiple of what it now uses."""
        (weights, gets, puts), reads, writes = quotas, self._reads, self._writes
        totals = reads.vops.sum(axis=1) + writes.vops @ copies
        reserved = gets * reads.unit_vops + puts * writes.unit_vops * copies.mean()
        reserved = np.minimum(reserved, totals)
        wants = HEADROOM * totals - reserved
        shares = max_min_shares(wants.tolist(), weights.tolist(), capacity - reserved.sum())
        return ratio(shares + reserved, totals)

    def _note_pressures(
        self, nodes: list[str], loads: Floats, booked: Floats, seconds: float
    ) -> None:
        capacities = [self._capacities[node] for node in nodes]
        pressures = map(pressure, loads.tolist(), booked.tolist(), capacities)
        self._strain = {
            node: self._strain.get(node, 0.0) + (each - CALM) * seconds
            for node, each in zip(nodes, pressures, strict=True)
            if each > 1
        }
