"""The usual ways to pick one rate limit for a tenant, each blind to the others (Zhu, 5.3.1).

They get the same priorities and the same bound as WorkloadCompactor, equation 5.5.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.optimize import brentq

from microfuge.core.tenants import Bucket
from microfuge.scheduler.planning.curves import Curve
from microfuge.scheduler.planning.model import (
    Arrangement,
    Method,
    TenantDemand,
    TenantPlan,
    TraceSummary,
    judge,
    levels_by_goal,
)
from microfuge.scheduler.planning.work import Stage
from microfuge.scheduler.planning.worst_case import blocking, slot_delay

Rule = Callable[[Curve, float], Bucket]
"""Takes one stage's curve and the tenant's goal."""


def times_the_mean(factor: float, curve: Curve, goal: float) -> Bucket:
    return Bucket(factor * curve.mean_rate, curve.burst_at(factor * curve.mean_rate))


def knee(curve: Curve, goal: float) -> Bucket:
    best = np.argmin(curve.rates + curve.bursts)
    return Bucket(curve.rates[best], curve.bursts[best])


def effective_bandwidth(curve: Curve, goal: float) -> Bucket:
    """The least rate that drains every burst within the goal. Traffic leaves it with no burst.

    This flatters the rule, for it lets each of the stages use the whole goal.
    """

    def undrained(rate: float) -> float:
        return curve.burst_at(rate) - rate * goal

    if undrained(1) > 0:
        return Bucket(math.inf, 0.0)
    lowest = curve.mean_rate
    return Bucket(lowest if undrained(lowest) <= 0 else brentq(undrained, lowest, 1), 0.0)


RULES: Mapping[str, Rule] = {
    "1.5 times the mean rate": functools.partial(times_the_mean, 1.5),
    "2 times the mean rate": functools.partial(times_the_mean, 2),
    "knee of the curve": knee,
    "effective bandwidth": effective_bandwidth,
}


def arrange_by(rule: Rule) -> Method:
    @functools.cache
    def limits_of(load: TraceSummary, goal: float) -> dict[Stage, list[Bucket]]:
        picked = {stage: rule(curve, goal) for stage, curve in load.curves.items()}
        return {stage: [Bucket(float(r), float(b))] for stage, (r, b) in picked.items()}

    def arrange(tenants: Sequence[TenantDemand]) -> Arrangement:
        limits, levels = [limits_of(t.load, t.goal) for t in tenants], levels_by_goal(tenants)
        delays = [0.0] * (max(levels) + 1)
        for stage in limits[0]:
            rates, bursts = [0.0] * len(delays), [0.0] * len(delays)
            for level, own in zip(levels, limits, strict=True):
                rates[level] += own[stage][0].rate
                bursts[level] += own[stage][0].burst
            ahead, left = blocking(tenants) if stage is Stage.STORAGE else 0.0, 1.0
            for level, burst in enumerate(bursts):
                ahead += burst
                delays[level] += ahead / left if sum(rates) <= 1 and left > 0 else math.inf
                left -= rates[level]
        terms = [
            TenantPlan(dict.fromkeys(own, level), own, delays[level] + slot_delay(tenant))
            for tenant, level, own in zip(tenants, levels, limits, strict=True)
        ]
        return judge(tenants, terms)

    return arrange
