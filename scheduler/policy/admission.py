"""Whether a read can be on time (Singh, 4.2), and how much risk of being late to accept.

The thesis compares a mean with the deadline. We compare a quantile, and move it by feedback so
that the share of admitted reads that are late stays at `miss_target`. Two departures more:

- While the store has time to spare, a rejection helps nobody else, so a read is refused only if it
  is more likely late than not.
- Under sustained overload the queue is kept short. Otherwise patient reads fill it up to their
  deadlines, and no urgent read can pass them.
"""

import math

from microfuge.scheduler.policy.latency import MIN_LATENCY, LatencyModel

EVEN_ODDS = 0.5
FIRST_RISK = 0.1
RISK_STEP = 0.1  # a late read cuts the accepted risk by about this share

# Load is offered work over capacity. Times are in rounds: one round is the mean latency.
LOAD_ROUNDS = 64
BUSY_LOAD = 0.7
OVERLOAD = 1.15
LASTING_ROUNDS = 256
STANDING_READS = 6


class Admission:
    def __init__(self, reads: LatencyModel, miss_target: float) -> None:
        self.load = 0.0
        self.risk = FIRST_RISK
        self.overloaded = False
        self._reads = reads
        self._miss_target = miss_target
        self._offered_at = 0.0
        self._period = MIN_LATENCY
        self._timeouts = 0.0

    def load_at(self, now: float) -> float:
        return self.load * math.exp((self._offered_at - now) / self._period)

    def offered(
        self, now: float, work: float, slots: float, share: float, queued_since: float
    ) -> None:
        """Note a request for `work` seconds of one slot, whether or not it is admitted."""
        period = self._period = LOAD_ROUNDS * max(self._reads.mean, work, MIN_LATENCY)
        self.load = self.load_at(now) + work / (slots * period)
        self._offered_at = now
        # A burst has passed its peak within half a period. A slight excess takes longer to prove.
        excess, queued_for = self.load / share, now - queued_since
        if excess < 1 or (excess < OVERLOAD and queued_for < 0):
            self.overloaded = False
        elif queued_for > period * (0.5 if excess > OVERLOAD else LASTING_ROUNDS / LOAD_ROUNDS):
            self.overloaded = True

    def withdrawn(self, work: float, slots: float) -> None:
        self.load = max(self.load - work / (slots * self._period), 0.0)

    def finished(self, *, late: bool) -> None:
        """Note how an admitted read with a hard deadline ended."""
        if self.load <= BUSY_LOAD and not self.overloaded:
            return
        step = math.exp(RISK_STEP * (self._miss_target - late))
        self.risk = min(max(self.risk * step, self._miss_target / 4), EVEN_ODDS)

    def call_ended(self, *, timed_out: bool) -> None:
        self._timeouts += (timed_out - self._timeouts) / 8

    def is_hopeless(self, budget: float) -> bool:
        """Say whether a read would likely be late even with no wait."""
        return self._timeouts > EVEN_ODDS or budget <= self._reads.quantile(EVEN_ODDS)

    def fits(self, budget: float, wait: float, slots: float, *, first: bool) -> bool:
        if self.overloaded and not first:
            # Another read will take its place. The risk is kept for those that have no better one.
            return budget > self.owed(wait, slots)
        risk = self.risk if self.load > BUSY_LOAD or self.overloaded else EVEN_ODDS
        return budget > self._needed(wait, slots, risk)

    def owed(self, wait: float, slots: float) -> float:
        """Return the budget that an accepted read must have left to be made to wait this long."""
        return self._needed(wait, slots, min(self.risk, self._miss_target))

    def is_standing(self, waiting: int, slots: float) -> bool:
        """Say whether this many waiting reads are more than it takes to keep the store busy."""
        return self.overloaded and waiting >= STANDING_READS + slots

    def _needed(self, wait: float, slots: float, risk: float) -> float:
        reads = self._reads
        own = reads.quantile(1 - risk)
        if wait == 0 or reads.mean == 0:
            return wait + own
        # A wait is the sum of many calls, so its spread grows with their square root. The two
        # margins are independent, and add as squares.
        wait_spread = reads.spread * math.sqrt(wait / (reads.mean * slots))
        wait_margin = -0.6 * math.log(2 * risk) * wait_spread  # near the normal quantile
        centre = min(own, reads.mean)
        return wait + centre + math.hypot(own - centre, wait_margin)
