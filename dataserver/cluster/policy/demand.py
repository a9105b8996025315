"""What the nodes report, and what follows from it about each tenant's demand.

A tenant that waits for its replies is slowed everywhere by its slowest node, so what it asks for
has the shape of what it wants, though not the size. Its fair share, spread in that shape, is
Pisces's fair-share demand.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from microfuge.dataserver.cluster.policy.rates import Rates

HEADROOM = 2.0
"""A tenant is taken to want at most this many times what it gets."""

Layout = Sequence[Sequence[str]]
"""Each partition's nodes, the primary first."""


class Use(NamedTuple):
    """One tenant's reads on one node, or the writes that it sent there as their primary."""

    rates: dict[int, float]
    """Requests a second, by partition."""
    vops: float
    """What one costs this node."""
    units: float
    """The normalised requests that one counts as."""
    booking: float
    """The share of the node's floor that it takes to reserve one normalised request a second."""


class NodeLoad(NamedTuple):
    capacity: float
    """VOPs a second."""
    reads: Mapping[str, Use]
    writes: Mapping[str, Use]
    queued: Mapping[str, float]
    """The VOPs that each tenant has waiting for its turn."""


class Space(NamedTuple):
    """A node's disk, in bytes."""

    room: int
    """What it can take before it is full. Negative once it is."""
    stored: dict[int, int]
    """By partition."""


class Traffic:
    """A tenant's reads, or its writes."""

    def __init__(self) -> None:
        self._vops, self._units = Rates(), Rates()
        self.unit_vops = self.unit_booking = 0.0
        """What a normalised request costs, and the capacity that reserving one takes."""

    @property
    def vops(self) -> dict[int, float]:
        """A second, by partition. For writes, this is what each replica spends."""
        return self._vops.rates

    @property
    def units(self) -> dict[int, float]:
        """Normalised requests a second, by partition. Known only while they are reserved."""
        return self._units.rates

    def add(self, uses: Sequence[tuple[Use, float]], seconds: float, reserved: bool) -> None:
        """Take a period's use of each node, with that node's capacity."""
        by_vops: dict[int, float] = {}
        by_units: dict[int, float] = {}
        requests = all_vops = all_units = all_booking = 0.0
        for (rates, vops, units, booking), capacity in uses:
            total = 1e-9  # A node that has served nothing has a guess, which counts if all have.
            for partition, rate in rates.items():
                by_vops[partition] = by_vops.get(partition, 0.0) + rate * vops
                total += rate
            if reserved:
                for partition, rate in rates.items():
                    by_units[partition] = by_units.get(partition, 0.0) + rate * units
            requests += total
            all_vops += total * vops
            all_units += total * units
            all_booking += total * units * booking * capacity
        if requests:
            self.unit_vops, self.unit_booking = all_vops / all_units, all_booking / all_units
        units = all_units / requests if requests else 1
        self._vops.add(by_vops, seconds, units * self.unit_vops or 1)
        self._units.add(by_units, seconds, units)


class ClusterDemand(NamedTuple):
    reads: Traffic
    writes: Traffic

    def total(self, layout: Layout) -> float:
        """VOPs a second, on all nodes."""
        written = sum(vops * len(layout[p]) for p, vops in self.writes.vops.items())
        return sum(self.reads.vops.values()) + written


def max_min_shares(
    wants: Mapping[str, float], weights: Mapping[str, float], capacity: float
) -> dict[str, float]:
    """Share by weight, and pass what one tenant does not want on to the others."""
    shares = {}
    order = sorted(wants, key=lambda name: wants[name] / weights[name])
    weight_left = sum(weights[name] for name in order)
    for name in order:
        weight = weights[name]
        shares[name] = min(wants[name], max(capacity, 0) * weight / max(weight_left, weight))
        capacity -= shares[name]
        weight_left -= weight
    return shares
