"""The headline scenario's measurements, and their report."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

from microfuge.bench.load.tally import OUTCOME_COLUMNS, Counts, Tally, outcome_cells
from microfuge.bench.scenarios.harness.loads import KNEE_HIGH, KNEE_LOW
from microfuge.bench.scenarios.harness.systems import Setup, System
from microfuge.report.model import Chart, Report, Series, Table, percent

# Not counted: connections are opening, and the queue is still empty.
LEAD_IN_SECONDS = 1


@dataclass
class Point:
    """One system at one load."""

    runs: list[Tally] = field(default_factory=list)
    store_calls: list[int] = field(default_factory=list)

    def first(self, runs: int) -> "Point":
        return Point(self.runs[:runs], self.store_calls[:runs])

    def counts(self, deadline_range: str | None = None) -> Counts:
        each = (run.counts(LEAD_IN_SECONDS, deadline_range=deadline_range) for run in self.runs)
        return reduce(Counts.plus, each)

    def missed_each_run(self) -> list[float]:
        return [run.counts(LEAD_IN_SECONDS).missed for run in self.runs]

    def store_calls_per_read(self) -> float:
        return sum(self.store_calls) / max(sum(run.total for run in self.runs), 1)


class Curve:
    def __init__(
        self, setup: Setup, systems: Sequence[System], full_rate: float, seconds: int
    ) -> None:
        self.full_rate = full_rate
        self.points: dict[str, dict[float, Point]] = {system.name: {} for system in systems}
        self.items: dict[str, int | None] = {}
        self.knee: float | None = None
        self.knee_tries: dict[float, float] = {}
        self.warnings: list[str] = []
        self._setup = setup
        self._systems = systems
        self._seconds = seconds
        self._ranges = setup.workload.deadlines.labels

    def report(self) -> Report:
        setup, loads = self._setup, sorted(self.points[self._systems[0].name])
        report = Report(
            "Missed deadlines against load (emulated store)",
            f"YCSB C on {setup.workload.records:,} records of 1 KB, with {setup.memory_mb} MB of"
            f" cache, in front of {setup.model}. Load 1 is {self.full_rate:,.0f} reads a second:"
            f" there an LRU cache's misses just fill the store. Poisson arrivals, {self._seconds} s"
            f" a run, seed {setup.seed}. Missed is late, rejected or failed, over all offered.",
            findings=self._findings(loads),
            tables=[self._summary(loads), *map(self._outcomes, loads)],
            charts=[self._chart(loads, None), self._chart(loads, self._ranges[0])],
            warnings=self.warnings,
            data=self._data(loads),
        )
        if self.knee is not None:
            report.tables.insert(1, self._by_range(self.knee))
            if not KNEE_LOW <= self.knee_tries[self.knee] <= KNEE_HIGH:
                report.warnings.append(
                    "no load tried put memcached at 15 to 25%; lengthen the runs"
                )
        return report

    def _missed(self, name: str, load: float) -> float:
        return self.points[name][load].counts().missed

    def _ratio(self, rival: str, load: float) -> float | None:
        if not {rival, "admission"} <= self.points.keys() or not self._missed("admission", load):
            return None
        return self._missed(rival, load) / self._missed("admission", load)

    def _findings(self, loads: list[float]) -> list[str]:
        if "admission" not in self.points:
            return []
        findings = []
        load = self.knee or (loads[0] if len(loads) == 1 else None)
        if load and (ratio := self._ratio("memcached", load)):
            findings.append(
                f"At load {load:g} ({load * self.full_rate:,.0f} reads a second), memcached missed"
                f" {percent(self._missed('memcached', load))} and MicroFuge"
                f" {percent(self._missed('admission', load))}: a ratio of {ratio:.1f}."
            )
        if "careful" in self.points:
            behind = [x for x in loads if self._missed("admission", x) > self._missed("careful", x)]
            where = ", ".join(f"{x:g}" for x in behind) or "none"
            findings.append(f"Loads at which the tuned limit missed less than MicroFuge: {where}.")
        return findings

    def _summary(self, loads: list[float]) -> Table:
        ratio = {"memcached", "admission"} <= self.points.keys()
        rows = []
        for load in loads:
            row = [f"{load:g}" + " knee" * (load == self.knee)]
            row += (percent(self._missed(system.name, load)) for system in self._systems)
            times = self._ratio("memcached", load)
            rows.append(row + [f"{times:.1f}" if times else "-"] * ratio)
        return Table("Missed", ["load", *self.points, *["ratio"] * ratio], rows)

    def _outcomes(self, load: float) -> Table:
        rows = []
        for system in self._systems:
            point = self.points[system.name][load]
            runs = " ".join(f"{100 * missed:.1f}" for missed in point.missed_each_run())
            calls = f"{point.store_calls_per_read():.2f}"
            rows.append([system.label, *outcome_cells(point.counts()), calls, runs])
        columns = ["", *OUTCOME_COLUMNS, "store calls a read", "% missed each run"]
        return Table(f"Load {load:g}: {load * self.full_rate:,.0f} reads a second", columns, rows)

    def _by_range(self, load: float) -> Table:
        rows = []
        for system in self._systems:
            point, items = self.points[system.name][load], self.items[system.name]
            missed = (percent(point.counts(label).missed) for label in self._ranges)
            rows.append([system.label, *missed, "-" if items is None else f"{items:,}"])
        return Table("Missed at the knee, by deadline", ["", *self._ranges, "items cached"], rows)

    def _chart(self, loads: list[float], within: str | None) -> Chart:
        series = [
            Series(
                system.label,
                [(x, 100 * self.points[system.name][x].counts(within).missed) for x in loads],
                system.color,
                bold=system.name == "admission",
            )
            for system in self._systems
        ]
        return Chart(
            f"Missed deadlines{f' of {within}' if within else ''}: YCSB C, emulated store",
            f"load (1 = {self.full_rate:,.0f} reads a second, where LRU's misses fill the store)",
            "% late, rejected or failed (log scale)",
            series,
            log_y=True,
            marks=[] if self.knee is None else [(self.knee, "memcached's knee")],
        )

    def _data(self, loads: list[float]) -> dict[str, Any]:
        def measured(point: Point) -> dict[str, Any]:
            return point.counts().as_json() | {
                "missed_each_run": point.missed_each_run(),
                "store_calls_per_read": point.store_calls_per_read(),
                "by_deadline": {label: point.counts(label).as_json() for label in self._ranges},
                "generator_lag": [run.lag.as_json() for run in point.runs],
            }

        return {
            "store": "emulated",
            "full_rate": self.full_rate,
            "knee": self.knee,
            "knee_search": [{"load": x, "missed": missed} for x, missed in self.knee_tries.items()],
            "items_cached": self.items,
            "points": [
                {
                    "load": load,
                    "ratio": self._ratio("memcached", load),
                    "systems": {name: measured(own[load]) for name, own in self.points.items()},
                }
                for load in loads
            ],
        }
