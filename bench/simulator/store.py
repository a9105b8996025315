"""The timing of emulated and simulated stores: slots that serve in order, or a shared processor."""

import heapq
import itertools
import math
from collections import Counter, defaultdict
from random import Random
from typing import Any, Literal, NamedTuple, Protocol

Shape = Literal["lognormal", "pareto"]

PARETO_INDEX = 1.8  # the variance is infinite
PARETO_CAP = 200  # times the mean
# Of the mean: the time on the wire and in drivers, which holds no slot. As measured live.
ROUND_TRIP = 0.06
DATABASE_ROUND_TRIP_SECONDS = 0.0002
QUERY_SIGMA = 0.3  # one query over like rows varies far less than a disk does


class StoreModel(NamedTuple):
    slots: int = 4
    mean: float = 0.008
    """Seconds. At 0 the store answers at once."""
    sigma: float = 0.8

    @property
    def capacity(self) -> float:
        """Calls a second."""
        return self.slots / self.mean

    def __str__(self) -> str:
        return (
            f"an emulated store ({self.slots} slots, log-normal service time, mean"
            f" {self.mean * 1000:g} ms, sigma {self.sigma:g}: {self.capacity:,.0f} calls a second)"
        )


INSTANT = StoreModel(mean=0)


class SlotTiming:
    """A waiting call starts when the one before it was due to end, not when a timer rang.

    So a late timer delays one reply, and takes nothing from the store's capacity. With
    `by_key`, a key's service time does not depend on which other calls were made.
    """

    def __init__(
        self,
        model: StoreModel,
        seed: int | str = 0,
        *,
        by_key: bool = False,
        shape: Shape = "lognormal",
    ) -> None:
        # Both by the key up to its last colon.
        self._calls: Counter[bytes] = Counter()
        self._busy_seconds: defaultdict[bytes, float] = defaultdict(float)
        self._key_seed = f"{seed} ".encode() if by_key else None
        self.slots, self.mean, self._sigma = model
        self._shape = shape
        self._random = Random(seed)
        self._free_at = [0.0] * model.slots

    def book(self, now: float, key: bytes = b"", mean: float | None = None) -> float:
        """Return when a call that arrives now will end. It may have a `mean` of its own."""
        if self._key_seed:
            self._random.seed(self._key_seed + key)
        service_time = (mean or self.mean) * self._draw()
        ends_at = max(now, self._free_at[0]) + service_time
        heapq.heapreplace(self._free_at, ends_at)
        group = key[: key.rfind(b":") + 1]
        self._calls[group] += 1
        self._busy_seconds[group] += service_time
        return ends_at

    def usage(self, prefix: bytes) -> tuple[int, float]:
        """The calls and busy seconds of keys under a prefix that is empty or ends in a colon."""
        groups = [group for group in self._calls if group.startswith(prefix)]
        return sum(self._calls[g] for g in groups), sum(self._busy_seconds[g] for g in groups)

    @property
    def idle_at(self) -> float:
        return max(self._free_at)

    def _draw(self) -> float:
        """A service time, as a multiple of the mean."""
        if self._shape == "lognormal":
            return math.exp(self._random.gauss(-(self._sigma**2) / 2, self._sigma))
        scale = (PARETO_INDEX - 1) / PARETO_INDEX
        return min(scale * self._random.paretovariate(PARETO_INDEX), PARETO_CAP)


class SimulatedStore(Protocol):
    def begin(self, now: float, call: Any, mean: float | None) -> None: ...

    @property
    def next_event(self) -> float:
        """When `advance` must next be called. It is infinite while the store is idle."""

    def advance(self) -> Any:
        """Go to the next event, and return the call that is answered then, if one is."""


class ModelStore(SlotTiming):
    """The simulator's store with slots. It has no network, so it adds a round trip itself."""

    def __init__(
        self,
        slots: int,
        mean: float,
        shape: Shape = "lognormal",
        seed: int = 0,
        sigma: float = StoreModel().sigma,
    ) -> None:
        super().__init__(StoreModel(slots, mean, sigma), f"store {seed}", shape=shape)
        self._answers: list[tuple[float, int, Any]] = []
        self._order = itertools.count()

    @property
    def capacity(self) -> float:
        return self.slots / self.mean

    def begin(self, now: float, call: Any, mean: float | None = None) -> None:
        answered_at = self.book(now, mean=mean) + self.mean * ROUND_TRIP
        heapq.heappush(self._answers, (answered_at, next(self._order), call))

    @property
    def next_event(self) -> float:
        return self._answers[0][0] if self._answers else math.inf

    def advance(self) -> Any:
        return heapq.heappop(self._answers)[2]


class SharedProcessor(ModelStore):
    """A database: all calls run at once, and share `slots` cores equally."""

    def __init__(self, cores: int, mean: float, seed: int = 0, sigma: float = QUERY_SIGMA) -> None:
        super().__init__(cores, mean, seed=seed, sigma=sigma)
        self._running: list[tuple[float, int, Any]] = []
        """By the value of `_served` at which each ends."""
        self._served = self._served_at = 0.0

    def begin(self, now: float, call: Any, mean: float | None = None) -> None:
        self._serve_until(now)
        ends = self._served + (mean or self.mean) * self._draw()
        heapq.heappush(self._running, (ends, next(self._order), call))

    @property
    def next_event(self) -> float:
        return min(self._next_end, super().next_event)

    def advance(self) -> Any:
        if super().next_event <= (now := self._next_end):
            return super().advance()
        self._serve_until(now)
        _, order, call = heapq.heappop(self._running)
        heapq.heappush(self._answers, (now + DATABASE_ROUND_TRIP_SECONDS, order, call))
        return None

    @property
    def _speed(self) -> float:
        return self.slots / max(len(self._running), self.slots)

    @property
    def _next_end(self) -> float:
        if not self._running:
            return math.inf
        return self._served_at + max(self._running[0][0] - self._served, 0) / self._speed

    def _serve_until(self, now: float) -> None:
        self._served += (now - self._served_at) * self._speed
        self._served_at = now
