"""PriorityMeister: several buckets for each tenant, and a search for priorities (Zhu, 3.2).

A tenant that meets its goal below all others may as well go there, since the order of those above
makes no difference to it. When none can, the one that comes nearest takes the lowest place at the
one stage where that costs it least.

The search gives each tenant a level of its own. Tenants with like goals often do better sharing
one, so we also try the order of the goals, and keep whichever leaves more room.
"""

from collections.abc import Sequence

from microfuge.scheduler.planning.model import Arrangement, TenantDemand, TenantPlan, judge
from microfuge.scheduler.planning.work import Stage
from microfuge.scheduler.planning.worst_case import (
    StageQueue,
    stage_queues,
    terms_by_goal,
    without_idle_buckets,
)


def arrange_worst_case(tenants: Sequence[TenantDemand]) -> Arrangement:
    by_goal = judge(tenants, terms_by_goal(tenants, [tenant.load.limits for tenant in tenants]))
    best = min(by_goal, search_priorities(tenants), key=lambda each: each.fullness)
    return judge(tenants, without_idle_buckets(tenants, best.terms)) if best.fits else best


class _Ranking:
    """One stage's priorities, given out from the lowest up."""

    def __init__(self, queue: StageQueue, count: int) -> None:
        self.open = set(range(count))
        self.priorities: dict[int, int] = {}
        self._queue = queue
        self._delays: dict[int, float] = {}

    def delay(self, tenant: int) -> float:
        """At its priority, or if it has none yet, at the lowest that is left."""
        if tenant not in self._delays:
            self._delays[tenant] = self._queue.delay(tenant, self.open - {tenant})
        return self._delays[tenant]

    def put_lowest(self, tenant: int) -> None:
        self.delay(tenant)
        self.open.remove(tenant)
        self.priorities[tenant] = len(self.open)
        self._delays = {each: self._delays[each] for each in self.priorities}


def search_priorities(tenants: Sequence[TenantDemand]) -> Arrangement:
    queues = stage_queues(tenants, [tenant.load.limits for tenant in tenants])
    rankings: dict[Stage, _Ranking] = {
        stage: _Ranking(queue, len(tenants)) for stage, queue in queues.items()
    }

    def bound(tenant: int) -> float:
        return sum(ranking.delay(tenant) for ranking in rankings.values())

    def open_to(tenant: int) -> list[_Ranking]:
        return [ranking for ranking in rankings.values() if tenant in ranking.open]

    patient_first = sorted(range(len(tenants)), key=lambda each: -tenants[each].goal)
    while waiting := list(filter(open_to, patient_first)):
        content = next((each for each in waiting if bound(each) <= tenants[each].goal), None)
        if content is not None:
            for ranking in open_to(content):
                ranking.put_lowest(content)
        else:
            nearest = min(waiting, key=lambda each: bound(each) - tenants[each].goal)
            min(open_to(nearest), key=lambda ranking: ranking.delay(nearest)).put_lowest(nearest)

    terms = [
        TenantPlan(
            {s: r.priorities[each] for s, r in rankings.items()}, tenant.load.limits, bound(each)
        )
        for each, tenant in enumerate(tenants)
    ]
    return judge(tenants, terms)
