"""What one class of calls costs a store node, and how often it asks.

    work of a call = the integral, while it is in flight, of dt / max(calls in flight, parallelism)
    load           = calls asked for in a second * mean work

*Parallelism* is how many calls the store works on at once. With fewer in flight, each has one of
those places. With more, they share the node. So a query that took 12 ms among four calls on one
core had 3 ms of work, as it would have had alone, and costs do not rise with the load.

That is exact for a shared processor. A store with slots makes a call wait for a whole slot, and a
cheap call that waited behind a costly one looks costly itself. So calls that cannot have waited are
also averaged apart, and believed when they tell a very different story.
"""

import enum
import math

from microfuge.scheduler.policy.latency import LatencyModel

WORK_SAMPLES = 256  # the mean is then within 5%, even if calls vary as much as they last
UNHINDERED_SAMPLES = 8  # these are rare on a busy store, so few must do
UNHINDERED_RATIO = 2  # a mean of eight is seldom this far off by chance
UNHINDERED_SECONDS = 30.0  # several times the usual gap between dips of the limit
STUCK_CALLS = 8  # a silence of this many calls' work is no longer the tail of the usual
TIMEOUT_SAMPLES = 8  # six timeouts in a row then outweigh any past

RATE_CALLS = 64  # a rate is averaged over this many of the class's latencies...
MIN_RATE_SECONDS = 0.25  # ...or over this, so that one burst of quick calls is no overload
BUDGET_DRIFT = 1.01  # the tightest budget is forgotten over a few hundred reads

FAR_COSTLIER = 4  # below this ratio, waiting for another's call is like waiting for one's own
BLOCKING_BUDGETS = 2  # a call this much longer than a read's budget blocks it, until we know better


class Kind(enum.IntEnum):
    READ = 0
    WRITE = 1


class _Mean:
    """An exact mean at first, and then an exponential one over about `most` samples."""

    def __init__(self, most: int) -> None:
        self.value = 0.0
        self.samples = 0
        self._most = most

    def add(self, sample: float) -> None:
        self.samples = min(self.samples + 1, self._most)
        self.value += (sample - self.value) / self.samples


class CallClass:
    def __init__(self, name: str, kind: Kind, now: float) -> None:
        self.name = name
        self.kind = kind
        self.shown = False
        """Whether its name may appear in metrics."""
        self.latency = LatencyModel()
        self.work = 0.0
        """The estimate for its next call."""
        self.total_work = 0.0
        self.timeouts = 0.0
        """The share of its latest calls that timed out."""
        self.in_flight = 0
        self.fills = 0
        """Its background fills that are waiting."""
        self.asked = 0
        """Calls asked for since the last `review`, rejected ones too."""
        self.rate = 0.0
        self.use = 0.0
        """The share of the node that it has lately had."""
        self._reviewed_work = 0.0
        self.asked_at = self.learned_at = self.changed_at = self._reviewed_at = now
        self.tightest = math.inf
        """The shortest budget lately."""
        self.blocker_work = math.inf
        """Calls of other classes with this much work are not worth waiting for."""
        self.is_cheap = False
        """Whether another class at the node is far costlier."""
        self.silent_since = 0.0
        """On the work clock: its last answer, or when it last had no call in flight."""
        self._all = _Mean(WORK_SAMPLES)
        self._unhindered = _Mean(UNHINDERED_SAMPLES)
        self._unhindered_at = self._certain_at = -math.inf

    @property
    def load(self) -> float:
        return self.rate * self.work

    @property
    def rate_seconds(self) -> float:
        return max(RATE_CALLS * self.latency.mean, MIN_RATE_SECONDS)

    def note_budget(self, budget: float) -> None:
        self.tightest = min(self.tightest * BUDGET_DRIFT, budget)

    def learn_latency(self, now: float, latency: float, timed_out: bool) -> bool:
        """Say whether the model is new, or has changed."""
        self.learned_at = now
        self.timeouts += (timed_out - self.timeouts) / TIMEOUT_SAMPLES
        was_known = self.latency.mean > 0
        if self.latency.add(latency):
            self._all.samples = min(self._all.samples, 1)
        elif was_known:
            return False
        self.changed_at = now
        return True

    def learn_work(self, now: float, work: float, unhindered: bool, had_room: bool) -> None:
        self._all.add(work)
        if unhindered:
            self._certain_at = now
        # The store's room is only an estimate, so it does not overrule better evidence.
        if unhindered or (had_room and now - self._certain_at > UNHINDERED_SECONDS):
            self._unhindered.add(work)
            self._unhindered_at = now
        self.work = self._measured_work(now)

    def distrust(self, now: float) -> None:
        """After a long idleness: keep what is known, but let a few new calls outweigh it."""
        self.learned_at = now
        self.latency.thin()
        self._all.samples = min(self._all.samples, UNHINDERED_SAMPLES)
        self.timeouts = 0.0

    def review(self, now: float, work_clock: float, parallelism: float, usual_work: float) -> None:
        """Bring the estimates up to date. `usual_work` stands in until there is a measurement."""
        if (elapsed := now - self._reviewed_at) > 0:
            weight = -math.expm1(-elapsed / self.rate_seconds)
            self.rate = max(self.rate + weight * (self.asked / elapsed - self.rate), 0.0)
            self.use += weight * ((self.total_work - self._reviewed_work) / elapsed - self.use)
            self.asked, self._reviewed_work, self._reviewed_at = 0, self.total_work, now

        measured = self._measured_work(now)
        self.work = measured or usual_work
        # Calls that hang teach nothing until they time out, but they cost at least this much.
        if self.in_flight and (silence := work_clock - self.silent_since) > STUCK_CALLS * measured:
            self.work = max(self.work, silence)
        self.blocker_work = FAR_COSTLIER * self.work or math.inf
        if not self.is_confirmed(now):
            by_budget = BLOCKING_BUDGETS * self.tightest / parallelism
            self.blocker_work = min(self.blocker_work, by_budget)

    def is_confirmed(self, now: float) -> bool:
        """Say whether its work is known from calls that cannot have waited."""
        return self._unhindered.samples > 1 and now - self._unhindered_at < UNHINDERED_SECONDS

    def _measured_work(self, now: float) -> float:
        every, unhindered = self._all.value, self._unhindered.value
        misleading = unhindered * UNHINDERED_RATIO < every and self.is_confirmed(now)
        return unhindered if misleading else every
