"""Eviction alone: a trace against one cache, with a store that never queues.

A miss is late as often as a log-normal call (median 25 ms, sigma 0.8) exceeds its deadline. The
first half of the trace warms the cache, and the second is counted.
"""

import math
from collections.abc import Sequence
from functools import cache
from random import Random
from statistics import NormalDist
from typing import NamedTuple

from microfuge.bench.simulator.sized_table import SizedTable
from microfuge.bench.workloads import DeadlineMix
from microfuge.cache.storage.miss_costs import MissCosts
from microfuge.cache.storage.pool import MemoryPool
from microfuge.core.settings.schema import Eviction

_LOG_LATENCY = NormalDist(math.log(0.025), 0.8)

Access = tuple[bytes, int]
"""A key and its size."""


class Shares(NamedTuple):
    late: float
    misses: float


def replay(
    trace: Sequence[Access],
    capacity: int,
    mix: DeadlineMix,
    eviction: Eviction,
    *,
    measured: bool = True,
    warm: float = 0.5,
    seed: int = 0,
) -> Shares:
    """Without `measured`, the cache never hears how its misses end, as in `microfuge cache`."""
    table = SizedTable(MemoryPool(capacity), eviction)
    costs = MissCosts(table.queues) if measured and eviction == "adaptive" else None
    random, deadline_of = Random(seed), cache(mix.deadline_of)
    first_counted = int(len(trace) * warm)
    late, misses = 0.0, 0
    for position, (key, size) in enumerate(trace):
        deadline = deadline_of(key)
        if table.get(key, 0, deadline):
            continue
        table.put(key, b"", 0, flags=size, deadline=deadline)
        chance = 1 - _LOG_LATENCY.cdf(math.log(deadline))
        if costs is not None:
            costs.record(deadline, on_time=random.random() >= chance)
        if position >= first_counted:
            late, misses = late + chance, misses + 1
    counted = max(len(trace) - first_counted, 1)
    return Shares(late / counted, misses / counted)
