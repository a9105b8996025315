"""One round of the controller: from the nodes' reports to each node's terms, and to a layout.

Weights and reservations follow demand in every round. Data moves only when that is not enough: a
node's fair-share demand has been over its capacity, or its reservations over its floor, for a time
that is shorter the further over it is. What replica selection can even out moves nothing.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping

from microfuge.dataserver.cluster.policy import routing
from microfuge.dataserver.cluster.policy.demand import (
    HEADROOM,
    ClusterDemand,
    Layout,
    NodeLoad,
    Space,
    Traffic,
    Use,
    max_min_shares,
)
from microfuge.dataserver.cluster.policy.placement import PartitionLoad, Placement, pressure
from microfuge.dataserver.cluster.policy.reservations import Divider, parts
from microfuge.dataserver.cluster.policy.weights import WeightAllocator
from microfuge.dataserver.policy.fair_queue import LEAST_WEIGHT
from microfuge.dataserver.policy.provision import LEAST_SPARE, TenantQuota

PERIOD_SECONDS = 2.0
SHARES_A_SECOND = 20_000
"""Of one tenant on one node. Planning so many takes about half of a core."""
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

ByTenantAndNode = Mapping[str, Mapping[str, float]]


def period_of(tenants: int, nodes: int) -> float:
    """The seconds between rounds, and between a node's reports. A large cluster takes more."""
    return max(PERIOD_SECONDS, tenants * nodes / SHARES_A_SECOND)


class Planner:
    """`divide` may run in one thread while `place` runs in another."""

    extra_replicas = EXTRA_REPLICAS

    def __init__(self) -> None:
        self.allocator = WeightAllocator()
        self.spare: dict[str, float] = {}
        """The VOPs a second that reservations leave on each node, to be shared by weight."""
        self.spaces: Mapping[str, Space] = {}
        """Of the nodes that report their disks."""
        self._demands: dict[str, ClusterDemand] = {}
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
    ) -> dict[str, dict[str, TenantQuota]]:
        """Take a period's reports, and the replicas now serving. Return each node's terms."""
        layout = [[node for node in nodes if node in loads] for nodes in layout]
        # A share on a node that holds nothing would be a share of nothing.
        serving = sorted({node for nodes in layout for node in nodes})
        self._capacities = {node: load.capacity for node, load in loads.items()}
        capacities = {node: self._capacities[node] for node in serving}
        self._observe(tenants, loads, seconds)
        if not serving or not tenants:
            return {}
        self._loads = self._fair_share_loads(tenants, layout, sum(capacities.values()))
        reads, writes, *_ = zip(*self._loads, strict=True)
        routes = routing.balanced(layout, reads, writes, capacities)
        self._note_pressures(routes, capacities, seconds)

        divider, spare = Divider(layout), dict(capacities)
        asked, gets, puts = {}, {}, {}
        for name, (read, written) in self._demands.items():
            asked[name] = routes.by_node(read.vops, written.vops)
            gets[name] = divider.divide(tenants[name].reserved_gets, read, write=False)
            puts[name] = divider.divide(tenants[name].reserved_puts, written, write=True)
            for node in gets[name] or puts[name]:
                reserved = gets[name].get(node, 0) * read.unit_vops
                reserved += puts[name].get(node, 0) * written.unit_vops
                spare[node] -= min(reserved, asked[name].get(node, 0))
        for node in serving:
            for name in loads[node].queued.keys() & asked.keys():
                asked[name][node] += loads[node].queued[name] / DRAIN_SECONDS
        self.spare = spare = {n: max(spare[n], LEAST_SPARE * capacities[n]) for n in serving}
        weights = self.local_weights({name: t.weight for name, t in tenants.items()}, asked, spare)
        return {
            node: {
                name: TenantQuota(
                    weights[name][node], gets[name].get(node, 0), puts[name].get(node, 0)
                )
                for name in tenants
            }
            for node in serving
        }

    def local_weights(
        self, weights: Mapping[str, float], asked: ByTenantAndNode, spare: Mapping[str, float]
    ) -> ByTenantAndNode:
        """On every node they add up to what the global weights do."""
        self.allocator.allocate(weights, asked, spare)
        total = sum(weights.values())
        return {
            name: {
                node: max(share * total / spare[node], LEAST_WEIGHT)
                for node, share in shares.items()
            }
            for name, shares in self.allocator.shares.items()
        }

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

    def _observe(
        self, tenants: Mapping[str, TenantQuota], loads: Mapping[str, NodeLoad], seconds: float
    ) -> None:
        self._untidy_seconds += seconds
        reads: dict[str, list[tuple[Use, float]]] = defaultdict(list)
        writes: dict[str, list[tuple[Use, float]]] = defaultdict(list)
        for load in loads.values():
            for uses, by_tenant in ((reads, load.reads), (writes, load.writes)):
                for name, use in by_tenant.items():
                    uses[name].append((use, load.capacity))
        known = self._demands
        self._demands = {
            name: known.get(name) or ClusterDemand(Traffic(), Traffic()) for name in tenants
        }
        for name, demand in self._demands.items():
            demand.reads.add(reads[name], seconds, bool(tenants[name].reserved_gets))
            demand.writes.add(writes[name], seconds, bool(tenants[name].reserved_puts))

    def _fair_share_loads(
        self, tenants: Mapping[str, TenantQuota], layout: Layout, capacity: float
    ) -> list[PartitionLoad]:
        totals = {name: demand.total(layout) for name, demand in self._demands.items()}
        copies = sum(map(len, layout)) / len(layout)
        reserved = {}
        for name, (reads, writes) in self._demands.items():
            _, gets, puts = tenants[name]
            vops = gets * reads.unit_vops + puts * writes.unit_vops * copies
            reserved[name] = min(vops, totals[name])
        shares = max_min_shares(
            {name: HEADROOM * total - reserved[name] for name, total in totals.items()},
            {name: terms.weight for name, terms in tenants.items()},
            capacity - sum(reserved.values()),
        )
        used, booked = ([[0.0] * len(layout) for _ in range(2)] for _ in range(2))
        booked_evenly = [0.0, 0.0]
        for name, demand in self._demands.items():
            scale = totals[name] and (shares[name] + reserved[name]) / totals[name]
            for write, (traffic, rate) in enumerate(zip(demand, tenants[name][1:], strict=True)):
                for partition, vops in traffic.vops.items():
                    used[write][partition] += scale * vops
                if booking := rate * traffic.unit_booking:
                    busy, rest = parts(traffic)
                    booked_evenly[write] += booking * rest / len(layout)
                    for partition, part in busy.items():
                        booked[write][partition] += booking * part
        return [
            PartitionLoad(reads, writes, gets + booked_evenly[False], puts + booked_evenly[True])
            for reads, writes, gets, puts in zip(*used, *booked, strict=True)
        ]

    def _note_pressures(
        self, routes: routing.Routing, capacities: Mapping[str, float], seconds: float
    ) -> None:
        reads, writes, gets, puts = (dict(enumerate(x)) for x in zip(*self._loads, strict=True))
        loads = routes.by_node(reads, writes)
        booked = routing.Routing(routes.layout).by_node(gets, puts)
        pressures = {
            node: pressure(loads[node], booked[node], capacity)
            for node, capacity in capacities.items()
        }
        self._strain = {
            node: self._strain.get(node, 0.0) + (each - CALM) * seconds
            for node, each in pressures.items()
            if each > 1
        }
