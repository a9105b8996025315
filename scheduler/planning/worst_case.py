"""Worst-case latency by deterministic network calculus (Zhu, 3.2.3 and 5.2.1).

A tenant's buckets cap its work in any span of time. Its priority level is served with what the
higher ones leave, and waits at most for the widest gap in time between the two curves. A request's
bound is the sum over the stages. All tenants of a server take the same path, so the gap can be read
off the curves without the thesis's linear program.

The thesis treats the store as a fluid. Ours cannot take a call back, so we add the longest call
that may be in the way, and that a call has only one of the store's slots.
"""

import math
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from microfuge.core.tenants import Bucket
from microfuge.scheduler.planning.model import Limits, TenantDemand, TenantPlan, levels_by_goal
from microfuge.scheduler.planning.work import Stage

FAR_SECONDS = 1e6  # stands for the curves' endless last piece


def blocking(tenants: Sequence[TenantDemand]) -> float:
    return max(tenant.load.longest_call for tenant in tenants)


def slot_delay(tenant: TenantDemand) -> float:
    """How much longer its largest request takes in one slot than it would with the whole store."""
    return tenant.load.longest_call - tenant.load.largest_work


class StageQueue:
    """One stage of a server. Tenants are known by their place in the list."""

    def __init__(
        self, stage: Stage, tenants: Sequence[TenantDemand], limits: Sequence[Limits]
    ) -> None:
        own = [each[stage] for each in limits]
        self._times = np.unique([0.0, FAR_SECONDS, *(at for each in own for at in _corners(each))])
        lines = map(np.array, own)
        self._work = np.array([(e[:, :1] * self._times + e[:, 1:]).min(axis=0) for e in lines])
        self._rates = [min(each).rate for each in own]
        stores = stage is Stage.STORAGE
        self._blocking = blocking(tenants) if stores else 0.0
        self._slot_delays = [slot_delay(tenant) if stores else 0.0 for tenant in tenants]

    def delay(self, tenant: int, above: Collection[int], beside: Collection[int] = ()) -> float:
        """Bound its time here. Those `beside` it have its priority, and go in order of arrival."""
        level = [tenant, *beside]
        if sum(self._rates[each] for each in (*above, *level)) > 1:
            return math.inf
        times, arrived = self._times, self._work[level].sum(axis=0)
        served = times - self._work[list(above)].sum(axis=0) - self._blocking
        rising = slice(served.argmin(), None)
        # The widest gap is at a corner of one curve or the other.
        from_arrivals = np.interp(arrived, served[rising], times[rising]) - times
        from_service = times - np.interp(served, arrived, times)
        return float(max(from_arrivals.max(), from_service.max())) + self._slot_delays[tenant]

    def longest_busy_time(self) -> float:
        served = self._times - self._work.sum(axis=0) - self._blocking
        rising = slice(served.argmin(), None)
        return float(np.interp(0, served[rising], self._times[rising]))


def without_idle_buckets(
    tenants: Sequence[TenantDemand], terms: Sequence[TenantPlan]
) -> list[TenantPlan]:
    """Drop buckets that bind only over longer than a stage can stay busy.

    No bound rests on them, and they are the ones that tomorrow's traffic is likeliest to overfill.
    """
    queues = stage_queues(tenants, [each.limits for each in terms])
    busy_times = {stage: queue.longest_busy_time() for stage, queue in queues.items()}

    def needed(buckets: Sequence[Bucket], busy_time: float) -> list[Bucket]:
        last = min(buckets, key=lambda bucket: bucket.burst + bucket.rate * busy_time)
        return [bucket for bucket in buckets if bucket.rate >= last.rate]

    return [
        each._replace(limits={s: needed(each.limits[s], busy_times[s]) for s in queues})
        for each in terms
    ]


def _corners(buckets: Sequence[Bucket]) -> list[float]:
    """Return the times at which one bucket takes over from another as the tightest."""
    rate, burst = min(buckets, key=lambda bucket: bucket.burst)
    corners = []
    while later := [((b - burst) / (rate - r), r, b) for r, b in buckets if r < rate]:
        at, rate, burst = min(later)
        corners.append(at)
    return [at for at in corners if 0 < at < FAR_SECONDS]


def stage_queues(
    tenants: Sequence[TenantDemand], limits: Sequence[Limits]
) -> dict[Stage, StageQueue]:
    return {stage: StageQueue(stage, tenants, limits) for stage in limits[0]}


def ranks_by_goal(tenants: Sequence[TenantDemand]) -> Iterator[tuple[int, list[int], list[int]]]:
    """Yield each tenant's priority, those above it and those beside it."""
    levels = levels_by_goal(tenants)
    for tenant, level in enumerate(levels):
        above = [other for other, each in enumerate(levels) if each < level]
        yield level, above, [o for o, each in enumerate(levels) if each == level and o != tenant]


def terms_by_goal(tenants: Sequence[TenantDemand], limits: Sequence[Limits]) -> list[TenantPlan]:
    """Bound each tenant where priorities follow the goals at every stage."""
    queues, terms = stage_queues(tenants, limits), []
    for tenant, (level, above, beside) in enumerate(ranks_by_goal(tenants)):
        bound = sum(queue.delay(tenant, above, beside) for queue in queues.values())
        terms.append(TenantPlan(dict.fromkeys(queues, level), limits[tenant], bound))
    return terms
