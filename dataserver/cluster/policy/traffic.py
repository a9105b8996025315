"""All tenants' reads, or their writes: the nodes' reports, summed by partition and averaged."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from microfuge.dataserver.cluster.policy.arrays import UNKNOWN, Floats, Indexes, ratio, rows_of
from microfuge.dataserver.cluster.policy.demand import Uses
from microfuge.dataserver.cluster.policy.rates import Rates

GUESS_RATE = 1e-9
"""A node that has served nothing has a guess at the prices, which counts if all have."""


class Traffic:
    def __init__(self, tenants: int, partitions: int) -> None:
        self._vops, self._units = Rates(tenants, partitions), Rates(tenants, partitions)
        self.unit_vops: Floats = np.zeros(tenants)
        """What a tenant's normalised request costs."""
        self.unit_booking: Floats = np.zeros(tenants)
        """The capacity that reserving one takes."""

    @property
    def vops(self) -> Floats:
        """A second, by tenant and partition. For writes, this is what each replica spends."""
        return self._vops.rates

    @property
    def units(self) -> Floats:
        """Normalised requests a second, likewise. Known only while they are reserved."""
        return self._units.rates

    def keep(self, rows: Indexes) -> None:
        """Follow a change of tenants. Each of the new list has its row in the old one."""
        self._vops.keep(rows)
        self._units.keep(rows)
        self.unit_vops = rows_of(self.unit_vops, rows)
        self.unit_booking = rows_of(self.unit_booking, rows)

    def add(
        self,
        nodes: Iterable[tuple[Uses, Indexes, float]],
        seconds: float,
        reserved: NDArray[np.bool_],
    ) -> None:
        """Take a period's uses of each node, with its tenants' rows and its capacity."""
        # One row more, the last, takes what is reported of tenants that are `UNKNOWN`.
        shape = len(reserved) + 1, self.vops.shape[1]
        by_vops, by_units, sums = np.zeros(shape), np.zeros(shape), np.zeros((4, shape[0]))
        for uses, rows, capacity in nodes:
            vops, units, booking, rates = (
                np.asarray(x, float) for x in (uses.vops, uses.units, uses.booking, uses.rates)
            )
            whose = np.repeat(np.arange(len(rows)), np.asarray(uses.lengths, np.intp))
            where = rows[whose], np.asarray(uses.partitions, np.intp)
            cells = np.ravel_multi_index(where, shape, mode=("wrap", "raise"))
            np.add.at(by_vops.ravel(), cells, rates * vops[whose])
            np.add.at(by_units.ravel(), cells, rates * units[whose])
            total = np.bincount(whose, rates, len(rows)) + GUESS_RATE * (units > 0)
            sums[:, rows] += total, total * vops, total * units, total * units * booking * capacity
        requests, all_vops, all_units, all_booking = sums[:, :UNKNOWN]
        self.unit_vops = ratio(all_vops, all_units, self.unit_vops)
        self.unit_booking = ratio(all_booking, all_units, self.unit_booking)
        units = ratio(all_units, requests, 1)
        vops = units * self.unit_vops
        self._vops.add(by_vops[:UNKNOWN], seconds, np.where(vops > 0, vops, 1))
        self._units.add(by_units[:UNKNOWN] * reserved[:, None], seconds, units)
