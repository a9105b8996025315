"""How many calls a store node should have in flight.

Too few leave it idle. Too many queue inside it, where deadlines mean nothing. While a store has
room, latency does not depend on the calls in flight; once it is full, latency is proportional to
them. So we compare calls made near the limit with calls made at two thirds of it or less:

- no rise in latency: there is room, and the limit grows;
- a proportional rise: two thirds already fill the store, and the limit shrinks;
- in between: the limit is a little above the knee, where we want it.

Unlike TCP Vegas and its kin, we keep no long-lived baseline, which would creep under sustained
load. If the load never dips by itself, the limit is lowered now and then to get fresh samples.
"""

import math
from collections import defaultdict, deque
from collections.abc import Hashable
from dataclasses import dataclass

from microfuge.core.limits import MAX_CONCURRENCY
from microfuge.scheduler.policy.latency import MIN_LATENCY
from microfuge.scheduler.policy.ticket import State, Ticket

FIRST_LIMIT = 8

# The rise in log latency, over the rise in log depth.
ROOM_BELOW = 0.25
FULL_ABOVE = 0.8
MIN_SAMPLES = 12
MAX_SAMPLES = 200
MAX_PATIENCE = 48  # at most one call in this many is made during a dip, once the limit is steady
STRAGGLER_ROUNDS = 8  # a call that takes longer counts with its time so far
HARMLESS_LATENCY = 0.001  # so short a wait inside the store breaks no deadline


@dataclass(slots=True)
class _Samples:
    count: float = 0.0
    log_depth: float = 0.0
    log_latency: float = 0.0
    squares: float = 0.0

    def add(self, depth: int, latency: float) -> None:
        logarithm = math.log(max(latency, MIN_LATENCY))
        keep = 1.0 if self.count < MAX_SAMPLES * MAX_PATIENCE else 0.5
        self.count = self.count * keep + 1
        self.log_depth = self.log_depth * keep + math.log(depth)
        self.log_latency = self.log_latency * keep + logarithm
        self.squares = self.squares * keep + logarithm * logarithm

    @property
    def mean(self) -> float:
        return self.log_latency / self.count

    @property
    def mean_variance(self) -> float:
        return max(self.squares / self.count - self.mean**2, 0.0) / self.count


class FixedLimit:
    """The limit that the operator gave."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.allowed = limit
        """The limit, or less during a dip."""
        self.headroom = 0
        """How far it likely stands above the calls that the store can work on."""
        self.likely_low = False
        """The limit is still climbing to the knee for the first time."""

    def granted(self, ticket: Ticket, *, full: bool) -> None:
        pass

    def ended(self, now: float) -> None:
        pass

    def timed_out(self, depth: int) -> None:
        pass

    def speed_changed(self) -> None:
        pass


class AdaptiveLimit(FixedLimit):
    def __init__(self) -> None:
        super().__init__(FIRST_LIMIT)
        self._direction = 1
        self._patience = 1
        self.likely_low = True
        self._set(FIRST_LIMIT)

    def _restart(self) -> None:
        self._samples: dict[Hashable, tuple[_Samples, _Samples]] = defaultdict(
            lambda: (_Samples(), _Samples())
        )
        self._calls: deque[Ticket] = deque()
        self._reached = False
        self._owed = 0
        self.allowed = self.limit

    def timed_out(self, depth: int) -> None:
        # Calls from before the last cut must not cut again.
        if self._low < depth <= self.limit:
            self._move(-1, max(self._low, 1))

    def speed_changed(self) -> None:
        # The knee may have moved too. Between 1 and 2, though, the change is of our own making.
        if self.limit > 2:
            self._patience = min(self._patience, 8)

    def granted(self, ticket: Ticket, *, full: bool) -> None:
        self._calls.append(ticket)
        self._reached |= full and self.allowed == self.limit
        # Calls at priority do not wait out a dip. Counted against it, they would make it endless.
        exempt = ticket.at_priority and ticket.depth > self.allowed
        if self.limit > 1 and not exempt:
            self._plan_dip(ticket.depth)

    def ended(self, now: float) -> None:
        # In the order they were made. In the order they end, the quick ones would come first.
        while self._calls:
            ticket = self._calls[0]
            if ticket.state is not State.ENDED and len(self._calls) < STRAGGLER_ROUNDS * self.limit:
                break
            self._calls.popleft()
            latency = ticket.latency if ticket.state is State.ENDED else now - ticket.granted_at
            if latency is None:
                continue
            low, high = self._samples[ticket.group]
            (low if ticket.depth <= self._low else high).add(ticket.depth, latency)
            if self.limit == 1 and high.count >= 2 * MIN_SAMPLES * self._patience:
                self._move(1, 2)
            elif min(low.count, high.count) >= max(MIN_SAMPLES, self.limit):
                self._judge(low, high)

    def _plan_dip(self, depth: int) -> None:
        # A step up from 1 doubles the latency of a one-slot store, so it is judged at once.
        patience = 1 if (self.limit, self._direction) == (2, 1) else self._patience
        # Each call near the limit adds to a debt that calls at low depth pay off.
        self._owed = max(0, self._owed + (1 if depth > self._low else -patience))
        if self._owed == 0:
            self.allowed = self.limit
        elif self._owed >= max(MIN_SAMPLES, self.limit) * patience:
            self.allowed = self._low

    def _judge(self, low: _Samples, high: _Samples) -> None:
        span = high.log_depth / high.count - low.log_depth / low.count
        rise = (high.mean - low.mean) / span
        doubt = 2 * math.sqrt(low.mean_variance + high.mean_variance) / span
        if doubt < (FULL_ABOVE - ROOM_BELOW) / 2 or min(low.count, high.count) >= MAX_SAMPLES:
            doubt = 0.0

        if rise + doubt < ROOM_BELOW or high.mean < math.log(HARMLESS_LATENCY):
            if self._reached:
                step = self.limit // (2 if self._direction > 0 else 4)
                self._move(1, min(self.limit + max(step, 1), MAX_CONCURRENCY))
            else:
                self._restart()
        elif rise - doubt > FULL_ABOVE:
            step = self.limit - self._low if self._direction < 0 else self.limit // 5
            self._move(-1, self.limit - max(step, 1))
        elif doubt == 0:
            self._move(0, self.limit)

    def _move(self, direction: int, limit: int) -> None:
        searching = direction != 0 and direction == self._direction
        self._patience = 1 if searching else min(4 * self._patience, MAX_PATIENCE)
        self._direction = direction
        self.likely_low &= direction > 0
        self._set(limit)

    def _set(self, limit: int) -> None:
        self.limit = limit
        self.headroom = limit // 5
        self._low = 2 * limit // 3
        self._restart()
