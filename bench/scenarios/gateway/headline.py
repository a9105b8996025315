"""Missed deadlines against load, on YCSB C with a cache of a third of the data."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from microfuge.bench.load.arrivals import Phase
from microfuge.bench.load.tally import Tally
from microfuge.bench.scenarios.gateway.curve import LEAD_IN_SECONDS, Curve, Point
from microfuge.bench.scenarios.harness.loads import find_knee, full_rate, nearest_to_band
from microfuge.bench.scenarios.harness.runner import (
    Harness,
    Progress,
    require_programs,
    start_harness,
)
from microfuge.bench.scenarios.harness.systems import SYSTEMS, Setup, System
from microfuge.core.errors import SettingsError
from microfuge.report.model import Report

WARM_UP_LOAD = 0.75
KNEE_REPEATS = 3


@dataclass
class Headline:
    setup: Setup
    systems: Sequence[System]
    loads: Sequence[float]
    knee: bool
    seconds: int
    warm_up: int
    repeats: int | None = None
    progress: Progress = field(default_factory=Progress)

    async def run(self) -> Report:
        assert self.setup.model is not None
        memcached = SYSTEMS["memcached"]
        if self.knee and memcached not in self.systems:
            raise SettingsError("the knee is memcached's: add it to --systems, or give --loads")
        require_programs(self.systems, self.setup)
        rate = full_rate(self.setup.workload, self.setup.model)
        self._curve = curve = Curve(self.setup, self.systems, rate, self.seconds)
        runs = len(self.loads) * (self.repeats or 1) + self.knee * (self.repeats or KNEE_REPEATS)
        self.progress.total = len(self.systems) * (1 + runs)
        # memcached goes first, because the others need its knee.
        for system in sorted(self.systems, key=lambda system: system is not memcached):
            self.progress.step(f"{system.label}: warming up")
            async with start_harness(system, self.setup) as harness:
                await harness.fill()
                await harness.open_loop("warm-up", [Phase(WARM_UP_LOAD * rate, self.warm_up)])
                await self._sweep(harness)
                curve.items[system.name] = await harness.items()
                curve.warnings += harness.warnings()
        return curve.report()

    async def _sweep(self, harness: Harness) -> None:
        """Go up through the loads, with the knee in its usual place, just short of load 1."""
        curve = self._curve
        points: defaultdict[float, Point] = defaultdict(Point)

        async def missed_at(load: float) -> float:
            repeats = self.repeats or KNEE_REPEATS
            searching = curve.knee is None and load != 1  # beyond the steps that were planned
            await self._measure(harness, load, points[load], repeats, extra=searching)
            return points[load].counts().missed

        for load in sorted(load for load in self.loads if load < 1):
            await self._measure(harness, load, points[load], self.repeats or 1)
        if curve.knee is not None:
            await missed_at(curve.knee)
        elif self.knee:
            curve.knee_tries = await find_knee(missed_at)
            curve.knee = nearest_to_band(curve.knee_tries)
        for load in sorted(load for load in self.loads if load >= 1):
            await self._measure(harness, load, points[load], self.repeats or 1)
        for load, point in points.items():
            if load == curve.knee:
                curve.points[harness.system.name][load] = point
            elif load in self.loads:  # The search may have made more runs than the others get.
                curve.points[harness.system.name][load] = point.first(self.repeats or 1)

    async def _measure(
        self, harness: Harness, load: float, point: Point, repeats: int, *, extra: bool = False
    ) -> None:
        """Bring `point` up to that many runs. A run's requests depend on its load and number."""
        phase = Phase(load * self._curve.full_rate, LEAD_IN_SECONDS + self.seconds)
        for repeat in range(len(point.runs) + 1, repeats + 1):
            name, tally = f"load {load:g}, run {repeat}", Tally()
            self.progress.step(f"{harness.system.label}: {name}", extra=extra)
            await harness.open_loop(name, [phase], tally.add)
            usage = await harness.store.usage()
            point.runs.append(tally)
            point.store_calls.append(usage.calls if usage else 0)
