"""SNC-Meister: bounds at a percentile, which count on tenants seldom bursting together (Zhu, 4.2).

Priorities follow the goals. Each tenant has a link of its own, as fast as the server's, and the
operators come in the order of equation A.5: arrivals are aggregated before they are taken from a
service, and a path is convolved before a latency is drawn from it. The chance of being late is
split evenly among the stages.

The thesis lets a tenant's equals all go before it. Ours go in order of arrival, so a level is
bounded as one. And a stage's worst case holds at every percentile, so it is used where it is lower.
"""

from collections.abc import Sequence

from microfuge.scheduler.planning.model import (
    WORST_CASE,
    Arrangement,
    TenantDemand,
    TenantPlan,
    judge,
)
from microfuge.scheduler.planning.operators import (
    Process,
    aggregate_all,
    arrivals,
    convolve,
    latency,
    leftover,
    output,
    service,
)
from microfuge.scheduler.planning.priorities import arrange_worst_case
from microfuge.scheduler.planning.work import Stage
from microfuge.scheduler.planning.worst_case import (
    blocking,
    ranks_by_goal,
    slot_delay,
    stage_queues,
)

HOLDER_EXPONENTS = (1.25, 1.5, 2, 3, 5)


def arrange_stochastic(tenants: Sequence[TenantDemand]) -> Arrangement:
    """Fall back on the worst-case search where that fits and this does not."""
    queues = stage_queues(tenants, [tenant.load.limits for tenant in tenants])
    longest_call, terms = blocking(tenants), []
    for number, (level, above, beside) in enumerate(ranks_by_goal(tenants)):
        tenant = tenants[number]
        delays = worst = [queue.delay(number, above, beside) for queue in queues.values()]
        if chance := (1 - tenant.percentile / WORST_CASE) / len(queues):
            higher, equal = ([tenants[other] for other in each] for each in (above, beside))
            likely = (stage_bound(s, tenant, higher, equal, chance, longest_call) for s in queues)
            delays = [min(pair) for pair in zip(worst, likely, strict=True)]
        percentile = WORST_CASE if delays == worst else tenant.percentile
        priorities = dict.fromkeys(queues, level)
        terms.append(TenantPlan(priorities, tenant.load.limits, sum(delays), percentile))
    found = judge(tenants, terms)
    return found if found.fits or not (other := arrange_worst_case(tenants)).fits else other


def stage_bound(
    stage: Stage,
    tenant: TenantDemand,
    above: Sequence[TenantDemand],
    beside: Sequence[TenantDemand],
    chance: float,
    longest_call: float,
) -> float:
    def reaching_server(other: TenantDemand) -> Process:
        model = other.load.models[stage]
        sent = arrivals(model.rates, model.bursts, other.group)
        return output(sent, service()) if stage is Stage.NETWORK_IN else sent

    model = tenant.load.models[stage]
    own = arrivals(model.rates, model.own_bursts, tenant.group)
    level = aggregate_all([own, *map(reaching_server, beside)])
    higher = aggregate_all(map(reaching_server, above))
    if stage is Stage.STORAGE:
        served, after = leftover(service(longest_call), higher), slot_delay(tenant)
    else:
        served, after = convolve(service(), leftover(service(), higher)), 0.0
    exponents = HOLDER_EXPONENTS if level.groups & served.groups else (2,)
    return min(latency(level, served, chance, x) for x in exponents) + after
