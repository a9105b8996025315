"""Tenants' rates by partition, with a long memory while they hold and a short one after a shift.

A period's counts are noisy: 100 requests are off by a tenth. So a tenant's are averaged, unless
they lie further from the average than chance explains (a chi-squared test).
"""

import math

import numpy as np

from microfuge.dataserver.cluster.policy.arrays import Floats, Indexes, rows_of

MEMORY_SECONDS = 20.0
SHIFT_SIGMAS = 4.0
KEPT_AFTER_SHIFT = 0.1
"""What the past then counts for, against the new period."""
LEAST_REQUESTS = 0.01
"""A rate that has less than this left in memory is forgotten."""


class Rates:
    def __init__(self, tenants: int, partitions: int) -> None:
        self.rates: Floats = np.zeros((tenants, partitions))
        self._seconds: Floats = np.zeros(tenants)

    def keep(self, rows: Indexes) -> None:
        """Follow a change of tenants. Each of the new list has its row in the old one."""
        self.rates, self._seconds = rows_of(self.rates, rows), rows_of(self._seconds, rows)

    def add(self, sample: Floats, seconds: float, each: Floats) -> None:
        """Take the rates of a period of this length. A tenant's request adds its `each` to them."""
        busy = self.rates.any(axis=1) | sample.any(axis=1)  # Idle tenants cost no more than this.
        old, new, each = self.rates[busy], sample[busy], each[busy]
        one, change, both = each / seconds, new - old, old + new
        distance = 2 / one * (change * change / (both + one[:, None])).sum(axis=1)
        terms = np.count_nonzero(both, axis=1)
        shifted = np.zeros_like(busy)
        shifted[busy] = distance > terms + SHIFT_SIGMAS * np.sqrt(2 * terms)

        past = self._seconds * math.exp(-seconds / MEMORY_SECONDS)
        past[shifted] = np.minimum(past[shifted], KEPT_AFTER_SHIFT * seconds)
        self._seconds = past + seconds
        memory = self._seconds[busy, None]
        rates = old + seconds / memory * change
        self.rates[busy] = np.where(rates > LEAST_REQUESTS * each[:, None] / memory, rates, 0)
