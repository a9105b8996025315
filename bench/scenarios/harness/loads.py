"""What a load is, and the search for the one at which memcached starts to fail."""

import itertools
from collections import OrderedDict
from collections.abc import Awaitable, Callable

from microfuge.bench.simulator.store import StoreModel
from microfuge.bench.workloads import Workload, run_operations

KNEE_LOW, KNEE_HIGH = 0.15, 0.25
KNEE_TRIES = 8

_FIRST_STEP = 0.06
_SAMPLE_READS_PER_RECORD = 4


def full_rate(workload: Workload, model: StoreModel) -> float:
    """Load 1: the reads a second whose misses, under LRU on a third of the data, fill the store."""
    cache: OrderedDict[bytes, None] = OrderedDict()
    reads, misses = _SAMPLE_READS_PER_RECORD * workload.records, 0
    stream = itertools.islice(run_operations(workload), workload.records + reads)
    for number, operation in enumerate(stream):
        misses += number >= workload.records and operation.key not in cache
        cache[operation.key] = None
        cache.move_to_end(operation.key)
        if len(cache) > workload.records // 3:
            cache.popitem(last=False)
    return round(model.capacity * reads / misses)


async def find_knee(missed_at: Callable[[float], Awaitable[float]]) -> dict[float, float]:
    """Step from load 1 until the band is crossed, then close in. Return each try, in order."""
    tries: dict[float, float] = {}
    load, step = 1.0, _FIRST_STEP
    while len(tries) < KNEE_TRIES and load > 0:
        missed = tries[load] = await missed_at(load)
        if KNEE_LOW <= missed <= KNEE_HIGH:
            break
        # Near saturation a run is noisy, so the step never shrinks to nothing around a fluke.
        if min(tries.values()) < KNEE_LOW and max(tries.values()) > KNEE_HIGH:
            step = max(step * 0.4, 0.007)
        elif len(tries) > 1:
            step *= 1.5
        direction = 1 if missed < KNEE_LOW else -1
        load = round(load + direction * step, 3)
        while load in tries:
            load = round(load - direction * 0.001, 3)
    return tries


def nearest_to_band(tries: dict[float, float]) -> float:
    return min(tries, key=lambda load: abs(tries[load] - (KNEE_LOW + KNEE_HIGH) / 2))
