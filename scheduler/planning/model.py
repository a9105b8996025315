"""What every method takes and gives: tenants' demands, and the terms on which they share."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from microfuge.core.tenants import Bucket
from microfuge.scheduler.planning.curves import Curve
from microfuge.scheduler.planning.markov import ArrivalModel
from microfuge.scheduler.planning.work import Stage

WORST_CASE = 100.0

Limits = Mapping[Stage, Sequence[Bucket]]


@dataclass(frozen=True, eq=False)
class TraceSummary:
    """What is kept of a trace, with its safety margin."""

    curves: Mapping[Stage, Curve]
    longest_call: float
    """The seconds for which its largest request holds one of the store's slots."""
    largest_work: float
    models: Mapping[Stage, ArrivalModel]
    """Fitted only for the stochastic method."""

    @cached_property
    def limits(self) -> Limits:
        return {stage: curve.buckets() for stage, curve in self.curves.items()}


class TenantDemand(NamedTuple):
    name: str
    goal: float
    load: TraceSummary
    percentile: float = WORST_CASE
    group: str | None = None


class TenantPlan(NamedTuple):
    priorities: Mapping[Stage, int]
    limits: Limits
    bound: float
    percentile: float = WORST_CASE
    """The share of requests that the bound holds for."""


@dataclass(frozen=True, eq=False)
class Arrangement:
    """A method's best try at putting some tenants on one server."""

    tenants: Sequence[TenantDemand]
    terms: Sequence[TenantPlan]
    fullness: float
    """They fit if this is at most 1."""

    @property
    def fits(self) -> bool:
        return self.fullness <= 1

    def members(self) -> Iterator[tuple[TenantDemand, TenantPlan]]:
        return zip(self.tenants, self.terms, strict=True)

    def price(self, tenant: TenantDemand) -> float:
        """Return quickly a floor under what that tenant would add to the fullness."""
        return 0.0

    def fullness_without_last(self) -> float:
        """With its price added, a floor for any tenant of the same goal in the last one's place."""
        return 0.0


EMPTY = Arrangement((), (), 0.0)

Method = Callable[[Sequence[TenantDemand]], Arrangement]


def judge(tenants: Sequence[TenantDemand], terms: Sequence[TenantPlan]) -> Arrangement:
    """A server is as full as the bound that is nearest to its goal."""
    shares = (own.bound / tenant.goal for tenant, own in zip(tenants, terms, strict=True))
    return Arrangement(tenants, terms, float(max(shares)))


def levels_by_goal(tenants: Sequence[TenantDemand]) -> list[int]:
    """Tighter goals come first, and equal ones share a priority."""
    goals = sorted({tenant.goal for tenant in tenants})
    return [goals.index(tenant.goal) for tenant in tenants]
