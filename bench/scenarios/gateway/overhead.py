"""What each system costs where the store is fast and has room to spare: real Redis."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from microfuge.bench.load.arrivals import Phase
from microfuge.bench.load.latencies import Latencies
from microfuge.bench.load.report import percentile_chart
from microfuge.bench.load.tally import Tally
from microfuge.bench.scenarios.harness.runner import (
    Harness,
    Progress,
    require_programs,
    start_harness,
)
from microfuge.bench.scenarios.harness.systems import Setup, System
from microfuge.bench.workloads import run_operations
from microfuge.report.model import Report, Table, milliseconds, percent

CLIENTS = 32
HOT_RECORDS = 100


@dataclass
class _Case:
    tally: Tally = field(default_factory=Tally)
    latencies: Latencies = field(default_factory=Latencies)


@dataclass
class Overhead:
    setup: Setup
    systems: Sequence[System]
    rate: float
    seconds: int
    repeats: int = 1
    progress: Progress = field(default_factory=Progress)

    async def run(self) -> Report:
        require_programs(self.systems, self.setup)
        workload = self.setup.workload
        self._workloads = {
            "YCSB C": workload,
            "hits": replace(workload, records=HOT_RECORDS),
            # No system caches an absent key, so each of these goes all the way to Redis.
            "misses": replace(workload.within("absent"), distribution="sequential"),
        }
        self._cases = {s: {name: _Case() for name in self._workloads} for s in self.systems}
        self.progress.total = len(self.systems) * (2 + self.repeats * len(self._workloads))
        throughput, warnings = {}, []
        for system in self.systems:
            self.progress.step(f"{system.label}: warming up")
            async with start_harness(system, self.setup) as harness:
                await harness.fill()
                throughput[system] = await self._throughput(harness)
                await self._latency(harness)
                warnings += harness.warnings()
        return self._report(throughput, warnings)

    async def _throughput(self, harness: Harness) -> float:
        self.progress.step(f"{harness.system.label}: throughput")
        tally, reads = Tally(), run_operations(self.setup.workload, self.setup.seed)
        elapsed = await harness.closed_loop(reads, CLIENTS, tally.add, seconds=self.seconds)
        counts = tally.counts()
        return (counts.on_time + counts.late) / elapsed

    async def _latency(self, harness: Harness) -> None:
        phases = [Phase(self.rate, self.seconds)]
        for name, case in self._cases[harness.system].items():
            for repeat in range(1, self.repeats + 1):
                self.progress.step(f"{harness.system.label}: {name}")
                observers = case.tally.add, case.latencies.add
                workload = self._workloads[name]
                await harness.open_loop(f"{name} {repeat}", phases, *observers, workload=workload)

    def _report(self, throughput: dict[System, float], warnings: list[str]) -> Report:
        report = Report(
            "Overhead in front of real Redis",
            f"{self.setup.workload.records:,} records of 1 KB, with {self.setup.memory_mb} MB of"
            f" cache. Latency is from the intended start, at {self.rate:,g} Poisson arrivals a"
            f" second for {self.seconds * self.repeats} s. Hits read {HOT_RECORDS} records, and"
            " misses read absent keys. Without a gateway, the generator's own process calls Redis,"
            " and its one core bounds the throughput.",
            warnings=warnings,
        )
        data: dict[str, dict[str, Any]] = {
            system.name: {"reads_per_second": rate} for system, rate in throughput.items()
        }
        for name in self._workloads:
            rows, answers = [], {}
            for system in self.systems:
                case = self._cases[system][name]
                answers[system.label] = case.latencies.answers()
                counts, summary = case.tally.counts(), answers[system.label].summary_us()
                lag = case.tally.lag.as_json()
                data[system.name][name] = counts.as_json() | {"latency_us": summary, "lag": lag}
                times = (milliseconds(summary.get(key)) for key in ("mean", "p50", "p99"))
                rows.append([system.label, *times, percent(counts.missed)])
            columns = ["", "mean ms", "p50 ms", "p99 ms", "missed"]
            report.tables.append(Table(f"Latency: {name}", columns, rows))
            colors = {system.label: system.color for system in self.systems}
            report.charts.append(percentile_chart(f"Latency: {name}, real Redis", answers, colors))
        rates = [[system.label, f"{rate:,.0f}"] for system, rate in throughput.items()]
        title = f"Throughput: YCSB C, {CLIENTS} clients"
        report.tables.append(Table(title, ["", "reads a second"], rates))
        report.data = {"store": "redis", "rate": self.rate, "systems": data}
        return report
