"""Admission on one model store: all misses at twice capacity, a change of speed, then calm."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from microfuge.bench.simulator.gateway import Read, Score, SimulatedGateway
from microfuge.bench.simulator.store import ModelStore, Shape
from microfuge.bench.workloads import DEFAULT_MIX, DeadlineMix

REFERENCE_MEAN = 0.008  # the default deadlines go with this store, and scale with it
OVERLOAD = 2.0
CALM = 0.2
SETTLE_SECONDS = 10.0
RECOVER_SECONDS = 3.0


@dataclass(frozen=True)
class Case:
    slots: int
    mean: float
    shape: Shape = "lognormal"
    slowdown: float = 1.0
    """The store takes this many times as long after a first stretch of overload."""
    deadline_mean: float | None = None
    """The mean that the deadlines are scaled to. By default, the store's at its slowest."""


class Figures(NamedTuple):
    goodput: float
    """On-time reads over capacity."""
    late: float
    """Of admitted reads."""
    urgent_on_time: float
    calm_rejected: float
    limit: float

    @property
    def shortfalls(self) -> list[str]:
        goals = {
            "goodput": self.goodput >= 0.9,
            "late": self.late <= 0.02,
            "urgent": self.urgent_on_time >= 0.2,
            "calm": self.calm_rejected < 0.02,
        }
        return [name for name, met in goals.items() if not met]


def read_of(key: bytes, mix: DeadlineMix) -> Read:
    deadline = mix.deadline_of(key)
    return Read(key, deadline, mix.label_of(deadline))


def cold_reads(mix: DeadlineMix, seed: int) -> Iterator[Read]:
    keys = (b"user%d:%d" % (seed, number) for number in itertools.count())
    return (read_of(key, mix) for key in keys)


def simulate_overload(case: Case, seed: int = 0, calls: int = 10_000) -> Figures:
    """Measure over about `calls` store calls, from 10 s after the start or the change."""
    store = ModelStore(case.slots, case.mean, case.shape, seed)
    slowest = case.mean * max(case.slowdown, 1)
    mix = DEFAULT_MIX.scaled((case.deadline_mean or slowest) / REFERENCE_MEAN)
    gateway = SimulatedGateway(store, seed=seed)
    reads = cold_reads(mix, seed)

    def offer(load: float, seconds: float) -> Score:
        return gateway.offer(reads, load * store.capacity, seconds)

    def settle(load: float, seconds: float) -> None:
        # A fast store has made enough calls long before, and would only take time to simulate.
        offer(load, min(seconds, 2 * calls / store.capacity))

    if case.slowdown != 1:
        offer(OVERLOAD, calls / store.capacity)
        store.mean *= case.slowdown
    settle(OVERLOAD, SETTLE_SECONDS)
    busy = offer(OVERLOAD, calls / store.capacity)
    limit = gateway.queue.concurrency.limit
    settle(CALM, RECOVER_SECONDS)
    calm = offer(CALM, calls / store.capacity)
    gateway.drain()
    return Figures(
        busy.count("on time") / (store.capacity * busy.seconds),
        busy.count("late") / max(busy.count("on time", "late"), 1),
        busy.share("on time", label=mix.labels[0]),
        calm.share("rejected"),
        limit,
    )
