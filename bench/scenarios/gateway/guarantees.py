"""Three planned tenants' tails while a fourth, of higher priority, floods (Zhu, 3.4.3).

It takes an operator's steps: a gateway records the four while they behave, `microfuge plan admit`
reads the traces, and a gateway loads what that wrote. The measured runs draw new arrivals and
service times, so the plan has not seen them.
"""

import asyncio
import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from operator import itemgetter
from random import Random
from typing import NamedTuple

from microfuge.bench.load.arrivals import Phase, poisson
from microfuge.bench.load.generator import Generator, TenantLoad
from microfuge.bench.load.lag import Lag
from microfuge.bench.load.sample import Outcome, Sample
from microfuge.bench.load.targets.memcached import Dialect
from microfuge.bench.scenarios.harness.planned import (
    MARGIN,
    PlannedHarness,
    TenantGoal,
    start_planned_harness,
)
from microfuge.bench.scenarios.harness.runner import Progress
from microfuge.bench.scenarios.harness.tenants import NEW_KEYS, TenantHarness
from microfuge.bench.simulator.store import StoreModel
from microfuge.bench.workloads import DeadlineMix, run_operations
from microfuge.core.extras import require_extra
from microfuge.report.model import Report, Table
from microfuge.report.spread import spread

CASES = {
    "planned": "as planned",
    "shares": "proportional sharing",
    "deadlines": "earliest deadline",
}
MODEL = StoreModel(slots=4, mean=0.008, sigma=0.4)
FLOOD_LOAD = 2
PERCENTILE = 99.9
BURST_SPACING_SECONDS = 0.0002
TIMEOUT_SECONDS = 5.0


class Habit(NamedTuple):
    """Steady reads, and a burst about every period. Their sizes and gaps vary."""

    goal: float
    steady_rate: float
    burst_reads: int
    period: float

    def arrivals(self, seconds: float, seed: str) -> Iterator[float]:
        random, bursts = Random(seed), []
        at = self.period * random.random()
        while at < seconds:
            reads = round(self.burst_reads * random.uniform(0.5, 1))
            bursts += [at + number * BURST_SPACING_SECONDS for number in range(reads)]
            at += self.period * random.uniform(0.75, 1.25)
        return heapq.merge(bursts, poisson([Phase(self.steady_rate, seconds)], seed))


FLOODER = "ads"
HABITS = {
    FLOODER: Habit(goal=0.15, steady_rate=25, burst_reads=0, period=1),
    "shop": Habit(goal=0.25, steady_rate=40, burst_reads=40, period=0.75),
    "search": Habit(goal=0.6, steady_rate=30, burst_reads=60, period=1),
    "reports": Habit(goal=1.5, steady_rate=30, burst_reads=100, period=1.5),
}
BYSTANDERS = [name for name in HABITS if name != FLOODER]


class Tail(NamedTuple):
    reads: int
    within_goal: float
    seconds: float | None
    """At `PERCENTILE`. None if the read in that place was rejected or never answered."""


class Run(NamedTuple):
    tails: Mapping[str, Tail]
    store_busy: float


@dataclass
class Guarantees:
    cases: Sequence[str]
    dialect: Dialect
    seconds: float
    repeats: int
    seed: int
    progress: Progress = field(default_factory=Progress)

    async def run(self) -> Report:
        require_extra("plan", "scipy")  # now, and not after the recording
        self._warnings: list[str] = []
        self.progress.total = 2 + self.repeats * len(self.cases)
        runs: dict[str, list[Run]] = {case: [] for case in self.cases}
        async with start_planned_harness(
            MODEL, {n: habit.goal for n, habit in HABITS.items()}
        ) as harness:
            self.progress.step("recording")
            async with harness.recording(f"recorded {self.seed}") as gateway:
                await self._offer(gateway, list(HABITS), "best-effort", "recorded")
            self.progress.step("planning")
            plan = await harness.plan()
            for repeat, case in itertools.product(range(1, self.repeats + 1), self.cases):
                self.progress.step(f"{CASES[case]}: run {repeat}")
                runs[case].append(await self._beside_flood(harness, case, repeat))
        return self._report(plan, runs)

    async def _beside_flood(self, harness: PlannedHarness, case: str, repeat: int) -> Run:
        keys, rate = NEW_KEYS.within(FLOODER), FLOOD_LOAD * MODEL.capacity
        flags = [f"-pdeadlines={HABITS[FLOODER].goal}s", f"--dialect={self.dialect}"]
        flags += [f"--rate={rate}", "--poisson"]
        async with (
            harness.serving(case, f"{repeat} {self.seed}") as gateway,
            gateway[FLOODER].in_another_process(FLOODER, keys, flags, self.seconds),
        ):
            tails, used = await asyncio.gather(
                self._offer(gateway, BYSTANDERS, self.dialect, f"run {repeat}", f"{case}, "),
                harness.busy_share(self.seconds),
            )
        return Run(tails, used)

    async def _offer(
        self,
        gateway: Mapping[str, TenantHarness],
        names: Sequence[str],
        dialect: Dialect,
        run: str,
        case: str = "",
    ) -> dict[str, Tail]:
        latencies: dict[str, list[float]] = defaultdict(list)

        def note(sample: Sample) -> None:
            answered = sample.outcome in (Outcome.ON_TIME, Outcome.LATE)
            latencies[sample.tenant].append(sample.latency if answered else math.inf)

        lag, streams = Lag(), []
        generator = Generator(note, lag.add, timeout=TIMEOUT_SECONDS)
        async with AsyncExitStack() as stack:
            for name in names:
                habit, seed = HABITS[name], f"{name} {run} {self.seed}"
                target = await stack.enter_async_context(gateway[name].connect(name, 32, dialect))
                tenant = TenantLoad(name, target, DeadlineMix.parse(f"{habit.goal}s"))
                requests = zip(itertools.repeat(tenant), run_operations(NEW_KEYS.within(name)))
                streams.append(zip(habit.arrivals(self.seconds, seed), requests, strict=False))
            await generator.open_loop(heapq.merge(*streams, key=itemgetter(0)))
        self._warnings += [f"{case}{run}: {text}" for text in generator.warnings + lag.warnings()]
        return {name: _tail(latencies[name], HABITS[name].goal) for name in names}

    def _report(self, plan: Mapping[str, TenantGoal], runs: Mapping[str, list[Run]]) -> Report:
        report = Report(
            "Tail latency beside a flood (emulated store)",
            f"A gateway in front of {MODEL}. Four tenants are recorded for {self.seconds:g} s and"
            f" planned with a margin of {MARGIN}. Then {FLOODER} sends {FLOOD_LOAD} times the"
            f" store's capacity from another process. Every read misses the cache, and has its"
            f" tenant's goal as a {self.dialect} deadline. Interleaved runs of {self.seconds:g} s:"
            f" {self.repeats}; seed {self.seed}. Cells are median (range), and inf means rejected"
            f" or unanswered in {TIMEOUT_SECONDS:g} s.",
            warnings=self._warnings,
            data={"store": "emulated", "plan": {name: own._asdict() for name, own in plan.items()}},
        )
        terms = [
            [name, f"{1000 * HABITS[name].goal:.0f}", f"{1000 * own.bound:.0f}", str(own.priority)]
            for name, own in plan.items()
        ]
        tails, shares = [], []
        for case, own in runs.items():
            by_tenant = [[run.tails[name] for run in own] for name in BYSTANDERS]
            ms = ([1000 * (tail.seconds or math.inf) for tail in each] for each in by_tenant)
            tails.append([CASES[case], *(spread(each, ",.0f") for each in ms)])
            met = (spread((tail.within_goal for tail in each), ".2%") for each in by_tenant)
            shares.append([CASES[case], *met, spread((r.store_busy for r in own), ".0%")])
        report.tables += [
            Table("The plan", ["", "goal, ms", "bound, ms", "priority"], terms),
            Table(f"Latency at {PERCENTILE}%, ms", ["", *BYSTANDERS], tails),
            Table("Reads within their goal", ["", *BYSTANDERS, "store busy"], shares),
        ]
        report.data["runs"] = {
            case: [
                run._asdict() | {"tails": {n: tail._asdict() for n, tail in run.tails.items()}}
                for run in own
            ]
            for case, own in runs.items()
        }
        return report


def _tail(latencies: Sequence[float], goal: float) -> Tail:
    tail = sorted(latencies)[math.ceil(len(latencies) * PERCENTILE / 100) - 1]
    within = sum(latency <= goal for latency in latencies) / len(latencies)
    return Tail(len(latencies), within, tail if tail < math.inf else None)
