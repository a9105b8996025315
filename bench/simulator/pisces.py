"""Pisces's experiment, live or simulated: its mechanisms are added one at a time."""

import itertools
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from random import Random
from typing import Any, NamedTuple, TypeVar

import numpy as np

from microfuge.dataserver.cluster.policy.arrays import Floats
from microfuge.dataserver.cluster.policy.planner import Planner
from microfuge.dataserver.cluster.policy.windows import Windows

ZIPF_EXPONENT = 0.99

T = TypeVar("T")


class OneCopy(Planner):
    """No partition gets a second replica, so there is none to select."""

    extra_replicas = 0


class FixedWeights(OneCopy):
    def local_weights(
        self, weights: Mapping[str, float], asked: Floats, spare: Mapping[str, float]
    ) -> Floats:
        return np.array([[weight] * len(spare) for weight in weights.values()], float)


class FixedLayout(FixedWeights):
    def strained(self) -> list[str]:
        return []


class EvenSplit(Windows[Any]):
    def __init__(self) -> None:
        super().__init__()
        self._random = Random(0)

    def choose(self, nodes: Sequence[str]) -> str | None:
        return super().choose([self._random.choice(nodes)])


class Step(NamedTuple):
    label: str
    planner: type[Planner] = Planner
    fair_queuing: bool = True
    replicated: bool = False
    windows: type[Windows[Any]] = Windows


WHOLE = "selection"
STEPS = {
    "nothing": Step("nothing", FixedLayout, fair_queuing=False),
    "queuing": Step("+ fair queuing", FixedLayout),
    "placement": Step("+ placement", FixedWeights),
    "weights": Step("+ weights", OneCopy),
    "replicas": Step("+ replicas, picked at random", replicated=True, windows=EvenSplit),
    WHOLE: Step("+ replica selection", replicated=True),
}


class Skew(list[T]):
    """Partitions in falling order of demand, by Zipf's law."""

    def __init__(self, partitions: Sequence[T], count: int, random: Random) -> None:
        super().__init__(random.sample(partitions, count))
        self.weights = [rank**-ZIPF_EXPONENT for rank in range(1, count + 1)]
        self._sums = list(itertools.accumulate(self.weights))
        self._random = random

    def draw(self) -> T:
        return self[bisect_left(self._sums, self._random.random() * self._sums[-1])]
