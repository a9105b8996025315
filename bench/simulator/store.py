"""The timing of an emulated or simulated store: N slots, first come first served."""

import heapq
import math
from collections import Counter, defaultdict
from random import Random
from typing import Literal, NamedTuple

Shape = Literal["lognormal", "pareto"]

PARETO_INDEX = 1.8  # the variance is infinite
PARETO_CAP = 200  # times the mean
# Of the mean: the time on the wire and in drivers, which holds no slot. As measured live.
ROUND_TRIP = 0.06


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

    def book(self, now: float, key: bytes = b"") -> float:
        """Return when a call that arrives now will end."""
        if self._key_seed:
            self._random.seed(self._key_seed + key)
        service_time = self.mean * self._draw()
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


class ModelStore(SlotTiming):
    """The simulator's store, which has no network to add a round trip."""

    def __init__(self, slots: int, mean: float, shape: Shape = "lognormal", seed: int = 0) -> None:
        super().__init__(StoreModel(slots, mean), f"store {seed}", shape=shape)

    @property
    def capacity(self) -> float:
        return self.slots / self.mean

    def call(self, now: float) -> float:
        """Return when a call made now ends."""
        return self.book(now) + self.mean * ROUND_TRIP
