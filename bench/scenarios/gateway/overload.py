"""Nothing but misses, at twice the store's capacity, and then at a fifth of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from microfuge.bench.load.arrivals import Phase
from microfuge.bench.load.sample import Sample
from microfuge.bench.load.tally import Tally
from microfuge.bench.scenarios.harness.runner import Progress, require_programs, start_harness
from microfuge.bench.scenarios.harness.systems import Setup, System
from microfuge.bench.workloads import Workload
from microfuge.report.model import Chart, Report, Series, Table, percent

WARM_UP_LOAD, CALM_LOAD = 0.5, 0.2
RECOVERY_SECONDS = 3
# Not counted: the queue is still growing.
ONSET_SECONDS = 2

_FIGURES = {
    "on_time_of_capacity": "on time, over capacity",
    "late_of_admitted": "late, of admitted",
    "urgent_on_time": "10-30 ms on time",
    "rejected_while_recovering": f"rejected, first {RECOVERY_SECONDS} s of calm",
    "rejected_after_recovery": "rejected after that",
    "missed_after_recovery": "missed after that",
}


class _Tallies:
    def __init__(self) -> None:
        self.by_start, self.by_answer = Tally(), Tally()

    def add(self, sample: Sample) -> None:
        self.by_start.add(sample)
        # A backlog that is served once the load has dropped is no part of the overload's goodput.
        self.by_answer.add(sample._replace(at=sample.at + sample.latency))


@dataclass
class Overload:
    setup: Setup
    systems: Sequence[System]
    load: float
    seconds: int
    warm_up: int
    calm: int
    repeats: int = 1
    progress: Progress = field(default_factory=Progress)

    async def run(self) -> Report:
        assert self.setup.model is not None
        require_programs(self.systems, self.setup)
        self._capacity = capacity = self.setup.model.capacity
        self._calm_at = self.warm_up + ONSET_SECONDS + self.seconds
        phases = [
            Phase(WARM_UP_LOAD * capacity, self.warm_up),
            Phase(self.load * capacity, ONSET_SECONDS + self.seconds),
            Phase(CALM_LOAD * capacity, RECOVERY_SECONDS + self.calm),
        ]
        self.progress.total = len(self.systems) * self.repeats
        tallies, warnings = {system: _Tallies() for system in self.systems}, []
        for system, tally in tallies.items():
            async with start_harness(system, self.setup) as harness:
                for repeat in range(1, self.repeats + 1):
                    name = f"run {repeat}"
                    self.progress.step(f"{system.label}: {name}")
                    new_keys = Workload(1 << 40, distribution="sequential").within(str(repeat))
                    await harness.open_loop(
                        name, phases, tally.add, workload=new_keys, made_up_values=True
                    )
                warnings += harness.warnings()
        return self._report(tallies, warnings)

    def _figures(self, tallies: _Tallies) -> dict[str, float]:
        tally = tallies.by_start
        busy_at, recovered_at = self.warm_up + ONSET_SECONDS, self._calm_at + RECOVERY_SECONDS
        shortest = self.setup.workload.deadlines.labels[0]
        busy = tally.counts(busy_at, self._calm_at)
        urgent = tally.counts(busy_at, self._calm_at, deadline_range=shortest)
        recovering, calm = tally.counts(self._calm_at, recovered_at), tally.counts(recovered_at)
        goodput = tallies.by_answer.counts(busy_at, self._calm_at).on_time
        return {
            "on_time_of_capacity": goodput / (self._capacity * self.seconds * self.repeats),
            "late_of_admitted": (busy.late + busy.failed) / max(busy.offered - busy.rejected, 1),
            "urgent_on_time": urgent.share(urgent.on_time),
            "rejected_while_recovering": recovering.share(recovering.rejected),
            "rejected_after_recovery": calm.share(calm.rejected),
            "missed_after_recovery": calm.missed,
        }

    def _report(self, measured: dict[System, _Tallies], warnings: list[str]) -> Report:
        figures = {system: self._figures(each) for system, each in measured.items()}
        tallies = {system: each.by_start for system, each in measured.items()}
        rows = [
            [text, *(percent(own[name]) for own in figures.values())]
            for name, text in _FIGURES.items()
        ]
        each_second = {
            system.name: [tally.counts(s, s + 1)._asdict() for s in range(tally.seconds)]
            for system, tally in tallies.items()
        }
        return Report(
            "Overload and recovery (emulated store)",
            f"Every read is of a new key, in front of {self.setup.model}. Poisson arrivals come at"
            f" {WARM_UP_LOAD:g} of its capacity for {self.warm_up} s, at {self.load:g} times for"
            f" {ONSET_SECONDS + self.seconds} s (the last {self.seconds} are measured), and at"
            f" {CALM_LOAD:g} for {RECOVERY_SECONDS + self.calm} s. An admitted read that failed"
            f" counts as late. Runs: {self.repeats}; seed {self.setup.seed}.",
            tables=[
                Table(
                    "Under overload, and after it", ["", *(system.name for system in figures)], rows
                )
            ],
            charts=self._charts(tallies),
            warnings=warnings,
            data={
                "store": "emulated",
                "capacity": self._capacity,
                "systems": {system.name: own for system, own in figures.items()},
                "each_second": each_second,
            },
        )

    def _charts(self, tallies: dict[System, Tally]) -> list[Chart]:
        shortest = self.setup.workload.deadlines.labels[0]
        on_time, urgent = [], []
        for system, tally in tallies.items():
            seconds, style = range(tally.seconds), (system.color, system.name == "admission")
            points = [(s + 0.5, tally.counts(s, s + 1).on_time / self.repeats) for s in seconds]
            on_time.append(Series(system.label, points, *style))
            counts = [(s + 0.5, tally.counts(s, s + 1, deadline_range=shortest)) for s in seconds]
            points = [(s, 100 * each.share(each.on_time)) for s, each in counts]
            urgent.append(Series(system.label, points, *style))
        marks = [(self.warm_up, f"{self.load:g} x capacity"), (self._calm_at, f"{CALM_LOAD:g} x")]
        title = f"Reads on time: emulated store, capacity {self._capacity:,.0f} a second"
        return [
            Chart(title, "seconds, by intended start", "reads a second", on_time, marks=marks),
            Chart(
                f"Reads of {shortest} on time",
                "seconds, by intended start",
                "%",
                urgent,
                marks=marks,
            ),
        ]
