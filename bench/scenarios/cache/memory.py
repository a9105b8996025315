"""What a full cache holds and costs, and what it costs once item sizes have shifted."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field
from random import Random
from socket import socket
from statistics import median
from typing import NamedTuple

from microfuge.bench.load import exchanges
from microfuge.bench.load.driver import KEY, key_of
from microfuge.bench.scenarios.harness import linux, processes
from microfuge.bench.scenarios.harness.runner import Progress
from microfuge.report.model import Report, Table
from microfuge.report.spread import ratios, spread

CASES = ("full", "shifting")
VALUE_BYTES = 100
SHIFTING_BYTES = (VALUE_BYTES, 1000, 300, 8000, 40, 2500)
# Keys and values written at each size, as a multiple of the limit.
WRITTEN = 1.25
STEPS = 10
SURVIVOR_SHARE = 0.01
READ_BATCH = 1000


class Reading(NamedTuple):
    value_bytes: int
    items: int
    survivors: int
    idle_mb: float
    resident_mb: float
    peak_mb: float


@dataclass
class Memory:
    cases: Sequence[str]
    memory_mb: int
    repeats: int
    seed: int = 1
    progress: Progress = field(default_factory=Progress)

    async def run(self) -> Report:
        linux.require_linux()
        plans: dict[str, Sequence[int]] = {}
        if "full" in self.cases:
            processes.require_program("memcached")
            plans |= {"cache": [VALUE_BYTES], "memcached": [VALUE_BYTES]}
        if "shifting" in self.cases:
            plans["shifting"] = SHIFTING_BYTES
        self.progress.total = self.repeats * sum(map(len, plans.values()))
        runs: dict[str, list[list[Reading]]] = {name: [] for name in plans}
        for repeat in range(self.repeats):
            for name, sizes in plans.items():
                runs[name].append(await self._measure(name, sizes, f"{repeat} {self.seed}"))
        return self._report(runs)

    async def _measure(self, name: str, sizes: Sequence[int], seed: str) -> list[Reading]:
        if name == "memcached":
            server = processes.memcached(self.memory_mb)
        else:
            server = processes.microfuge("cache", "--memory", f"{self.memory_mb}MB")
        readings, keys, random = [], range(0), Random(seed)
        survivors: list[int] = []
        async with server as address:
            with exchanges.connect(address) as connection:
                pid = exchanges.stat(connection, "pid")
                idle_mb = linux.resident_mb(pid)
                for size in sizes:
                    self.progress.step(f"{name}: {size} B values")
                    count = int(WRITTEN * (self.memory_mb << 20) / (len(KEY) + size) / STEPS)
                    for _ in range(STEPS):
                        await asyncio.sleep(0)  # Filling holds the loop, so Ctrl-C is seen here.
                        keys = range(keys.stop, keys.stop + count)
                        exchanges.fill(connection, keys, size)
                        if name == "shifting":
                            survivors += random.sample(keys, round(SURVIVOR_SHARE * count))
                            survivors = _read(connection, survivors)
                    items = exchanges.stat(connection, "curr_items")
                    resident = linux.resident_mb(pid), linux.resident_mb(pid, peak=True)
                    readings.append(Reading(size, items, len(survivors), idle_mb, *resident))
        return readings

    def _report(self, runs: dict[str, list[list[Reading]]]) -> Report:
        report = Report(
            f"Memory at a limit of {self.memory_mb} MB",
            f"Keys of {len(KEY)} bytes. Each size of value is written until it adds up to"
            f" {WRITTEN:g} times the limit. While sizes shift, a random {SURVIVOR_SHARE:.0%} of"
            " items are kept in use, so that they survive among the holes. Idle is the resident"
            f" memory before the first item. Interleaved runs: {self.repeats}; seed {self.seed}.",
            data={
                "runs": {
                    name: [[reading._asdict() for reading in run] for run in own]
                    for name, own in runs.items()
                }
            },
        )
        rows = [
            [f"{name}: {stage[0].value_bytes} B", *self._cells(stage)]
            for name, own in runs.items()
            for stage in zip(*own, strict=True)
        ]
        columns = ["", "items", "survivors", "idle MB", "resident MB", "peak MB", "items a MB"]
        report.tables.append(Table("Medians", [*columns, "(peak - idle) / limit"], rows))
        figures = {}
        if "memcached" in runs:
            ours, theirs = ([_density(run[-1]) for run in runs[n]] for n in ("cache", "memcached"))
            figures["items a resident MB: cache / memcached"] = ratios(ours, theirs)
        for name in ("cache", "shifting"):
            if name in runs:
                figures[f"(peak - idle) / limit: {name}"] = [self._cost(r[-1]) for r in runs[name]]
        rows = [[name, spread(values, ".3f")] for name, values in figures.items()]
        report.tables.append(Table("Ratios", ["", "median (range)"], rows))
        report.data["ratios"] = figures
        return report

    def _cost(self, reading: Reading) -> float:
        return (reading.peak_mb - reading.idle_mb) / self.memory_mb

    def _cells(self, repeats: Sequence[Reading]) -> list[str]:
        _, *figures = map(median, zip(*repeats, strict=True))
        density, cost = median(map(_density, repeats)), median(map(self._cost, repeats))
        return [*(f"{figure:,.0f}" for figure in (*figures, density)), f"{cost:.3f}"]


def _density(reading: Reading) -> float:
    return reading.items / reading.resident_mb


def _read(connection: socket, numbers: list[int]) -> list[int]:
    """Use these keys, and return those that are still held."""
    held = []
    for start in range(0, len(numbers), READ_BATCH):
        batch = numbers[start : start + READ_BATCH]
        request = b"".join(b"mg %b\r\n" % key_of(number) for number in batch)
        *codes, _ = exchanges.ask(connection, request + b"mn\r\n", b"MN\r\n").split()
        held += [number for number, code in zip(batch, codes, strict=True) if code == b"HD"]
    return held
