"""WorkloadCompactor: one linear program picks a bucket for every tenant and stage (Zhu, 5.2.2).

Priorities follow the goals. For each level, the bursts of that level and those above, over its
goal, plus the most that those above take of any stage, must be at most 1 (equation 5.7). So must
each stage's rates (5.4).

The thesis asks whether that can be met, at the least sum of rates. We minimise the 1 instead. That
says how full the server is, spreads what room there is over all goals, and puts a price on rate and
burst, by which most tenants that cannot fit are known without solving anything.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from microfuge.core.errors import MicroFugeError
from microfuge.scheduler.planning.curves import STEP, round_up
from microfuge.scheduler.planning.model import Arrangement, TenantDemand, judge, levels_by_goal
from microfuge.scheduler.planning.trace import Floats
from microfuge.scheduler.planning.worst_case import blocking, slot_delay, terms_by_goal

HOPELESS = 1e6  # servers; the solver refuses numbers much larger


@dataclass(frozen=True, eq=False)
class _Priced(Arrangement):
    goals: Floats
    burst_prices: Floats
    """For each level, what a second of burst there or above adds to the fullness."""
    rate_prices: Floats
    """The same for rate above each level, by stage. The last row is for rate anywhere."""

    def price(self, tenant: TenantDemand) -> float:
        burst_price = self.burst_prices[self.goals.searchsorted(tenant.goal) :].sum()
        rate_prices = self.rate_prices[self.goals.searchsorted(tenant.goal, "right") :].sum(0)
        return sum(
            float((burst_price * curve.bursts + rate_price * curve.rates).min())
            for rate_price, curve in zip(rate_prices, tenant.load.curves.values(), strict=True)
        )

    def fullness_without_last(self) -> float:
        *rest, last = self.tenants
        own_delay = blocking(self.tenants) - blocking(rest) + slot_delay(last)
        return self.fullness - self.price(last) - own_delay * float(self.burst_prices.sum())


def arrange_compact(tenants: Sequence[TenantDemand]) -> Arrangement:
    program = _Program(tenants)
    fullness, shares, prices = program.solve()
    rates, bursts = (np.bincount(program.curve, shares * x) for x in (program.rate, program.burst))
    buckets = map(round_up, rates, bursts)
    limits = [{stage: [next(buckets)] for stage in tenant.load.curves} for tenant in tenants]
    terms = terms_by_goal(tenants, limits)
    if fullness <= 1:  # The bounds have the last word, not the solver's tolerance.
        fullness = max(fullness, judge(tenants, terms).fullness)
    goals = program.goals
    return _Priced(tenants, terms, fullness, goals, prices[:-1].sum(axis=1) / goals, prices)


class _Program:
    """A bucket is a blend of its curve's points. Each point's share in it is a variable."""

    def __init__(self, tenants: Sequence[TenantDemand]) -> None:
        curves = [curve for tenant in tenants for curve in tenant.load.curves.values()]
        self.goals = np.unique([tenant.goal for tenant in tenants])
        self.rate = np.concatenate([curve.rates for curve in curves])
        self.burst = np.concatenate([curve.bursts for curve in curves])
        self.curve = np.repeat(np.arange(len(curves)), [len(curve.rates) for curve in curves])

        # A row for each level and stage. One more level, with no goal, has all tenants above it.
        stages, levels = len(tenants[0].load.curves), levels_by_goal(tenants)
        level = np.array(levels)[self.curve // stages]
        row_level = np.arange(len(self.goals) + 1)[:, None, None]
        row_goal = np.append(self.goals, np.inf)[:, None, None]
        on_stage = self.curve % stages == np.arange(stages)[:, None]
        self._rows = (level <= row_level) * self.burst / row_goal
        self._rows = self._rows + (level < row_level) * on_stage * self.rate

        # Each bucket may still be rounded up by a step.
        delays = np.zeros(len(row_goal))
        np.maximum.at(delays, levels, [slot_delay(tenant) for tenant in tenants])
        delays += blocking(tenants) + STEP * len(curves)
        self._fixed = np.repeat(delays / row_goal.ravel() + STEP * len(tenants), stages)

    def solve(self) -> tuple[float, Floats, Floats]:
        """Return the fullness, the shares, and the price of each row."""
        count = len(self.curve)
        rows = np.minimum(self._rows.reshape(-1, count), HOPELESS)
        # The fullness is the last variable.
        wholes = sparse.csr_array(
            (np.ones(count), (self.curve, np.arange(count))), (self.curve[-1] + 1, count + 1)
        )
        result = linprog(
            np.append(np.zeros(count), 1),
            A_ub=np.column_stack([rows, -np.ones(len(rows))]),
            b_ub=-np.minimum(self._fixed, HOPELESS),
            A_eq=wholes,
            b_eq=np.ones(wholes.shape[0]),
            method="highs-ds",
            options={"presolve": False},
        )
        if not result.success:
            raise MicroFugeError(f"the linear program for rate limits failed: {result.message}")
        return result.fun, result.x[:-1], -result.ineqlin.marginals.reshape(self._rows.shape[:2])
