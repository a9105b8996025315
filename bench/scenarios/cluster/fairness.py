"""Pisces's experiment on a live cluster, through the real client."""

import asyncio
import contextlib
import itertools
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

from microfuge.bench.scenarios.cluster.harness import Cluster
from microfuge.bench.scenarios.harness.processes import MICROFUGE
from microfuge.bench.scenarios.harness.runner import Progress
from microfuge.bench.simulator.pisces import STEPS, WHOLE, Skew, Step
from microfuge.dataserver import require_plyvel
from microfuge.dataserver.cluster.controller.controller import PARTITIONS
from microfuge.dataserver.cluster.state import partition_of
from microfuge.report.model import Chart, Report, Series, Table
from microfuge.report.spread import min_max_ratio, spread
from microfuge.stores.dataserver.cluster import ClusterStore
from microfuge.stores.dataserver.selector import Selector

NODES, TENANTS = 4, 8
MODEL = "4x8ms"
IN_FLIGHT = 64
PARTITIONS_USED = 16
KEYS_EACH = 2
"""To read in a partition. Others are written, since a read waits for its key's write."""
VALUE = bytes(1000)
RECOVERED = 0.95
WINDOW_SECONDS = 2.0


class _LiveTenant:
    def __init__(self, name: str, store: ClusterStore, writes: float, seed: int) -> None:
        self.done = 0.0
        self.store = store
        self._writes = writes
        self._random = Random(f"{seed} {name}")
        self._keys: list[list[bytes]] = [[] for _ in range(PARTITIONS)]
        for key in (b"mfbench:%d" % number for number in range(64 * PARTITIONS)):
            self._keys[partition_of(name, key, PARTITIONS)].append(key)
        self.shift_demand()

    def shift_demand(self) -> None:
        self._skew = Skew(self._keys, PARTITIONS_USED, self._random)

    async def fill(self) -> None:
        keys = (key for some in self._keys for key in some[:KEYS_EACH])
        await asyncio.gather(*(self.store.put(key, VALUE) for key in keys))

    async def push(self) -> None:
        while True:
            keys = self._skew.draw()
            if self._random.random() < self._writes:
                await self.store.put(self._random.choice(keys[KEYS_EACH:]), VALUE)
            else:
                await self.store.get(self._random.choice(keys[:KEYS_EACH]))
            self.done += 1


class _Reading(NamedTuple):
    at: float
    done: list[float]
    busy_seconds: float

    def since(self, first: "_Reading") -> dict[str, Any]:
        seconds = self.at - first.at
        rates = [(now - then) / seconds for now, then in zip(self.done, first.done, strict=True)]
        busy = min((self.busy_seconds - first.busy_seconds) / seconds / NODES, 1)
        return {"ratio": min_max_ratio(rates), "utilisation": busy, "rates": rates}


async def _read(tenants: Sequence[_LiveTenant], observer: ClusterStore) -> _Reading:
    at, done = time.monotonic(), [tenant.done for tenant in tenants]
    devices = [stats["server"]["devices"][0] for stats in (await observer.stats()).values()]
    return _Reading(at, done, sum(device["emulated_busy_seconds"] for device in devices))


@dataclass
class Fairness:
    steps: Sequence[str]
    replicas: int
    writes: float
    warm_up: float
    seconds: float
    after_shift: float
    repeats: int
    seed: int = 1
    progress: Progress = field(default_factory=Progress)

    async def run(self) -> Report:
        require_plyvel()
        self.progress.total = len(self.steps) * self.repeats
        report = Report(
            "Shares of a whole cluster (emulated devices)",
            f"{NODES} nodes on model:{MODEL}, and {TENANTS} tenants of equal weight. Half keep"
            f" {IN_FLIGHT} requests in flight and half twice that, {self.writes:.0%} of them"
            f" writes, by Zipf's law over {PARTITIONS_USED} of the {PARTITIONS} partitions. The"
            f" first four steps have one replica, and the others {self.replicas}. Measured for"
            f" {self.seconds:g} s after {self.warm_up:g} s. The ratio is the least tenant's"
            " requests over the greatest's.",
        )
        rows = []
        for name in self.steps:
            runs = report.data[name] = [
                await self._run(name, self.seed + number) for number in range(self.repeats)
            ]
            forms = {"ratio": ".3f", "utilisation": ".1%", "copies": "g"}
            cells = (spread([run[x] for run in runs], form) for x, form in forms.items())
            rows.append([STEPS[name].label, *cells])
        columns = ["", "min-max ratio", "utilisation", "replicas copied"]
        report.tables.append(Table("One mechanism at a time", columns, rows))
        if WHOLE in self.steps:
            _add_shift(report, [run["after_shift"] for run in report.data[WHOLE]])
        return report

    async def _run(self, name: str, seed: int) -> dict[str, Any]:
        self.progress.step(name)
        async with contextlib.AsyncExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="mfbench-"))
            cluster = await stack.enter_async_context(self._cluster(name, Path(folder)).running())
            tenants = [
                await self._tenant(cluster, f"t{number}", STEPS[name], seed, stack)
                for number in range(TENANTS)
            ]
            # On connections of its own, so that it waits behind no tenant's requests.
            observer = await stack.enter_async_context(ClusterStore(cluster.url("t0")))
            await asyncio.gather(*(tenant.fill() for tenant in tenants))
            before = (await cluster.settled()).map.partitions
            pushers = [
                asyncio.create_task(tenant.push())
                for number, tenant in enumerate(tenants)
                for _ in range(IN_FLIGHT * (1 + number % 2))
            ]
            try:
                figures = await self._measure(tenants, observer, shift=name == WHOLE)
                for ended in filter(asyncio.Task.done, pushers):
                    ended.result()
            finally:
                for pusher in pushers:
                    pusher.cancel()
                await asyncio.gather(*pushers, return_exceptions=True)
            pairs = zip(before, (await cluster.settled()).map.partitions, strict=True)
            return figures | {"copies": sum(len({*b.replicas} - {*a.replicas}) for a, b in pairs)}

    async def _measure(
        self, tenants: Sequence[_LiveTenant], observer: ClusterStore, shift: bool
    ) -> dict[str, Any]:
        await asyncio.sleep(self.warm_up)
        first = await _read(tenants, observer)
        await asyncio.sleep(self.seconds)
        readings = [await _read(tenants, observer)]
        figures = readings[0].since(first)
        if shift:
            for tenant in tenants:
                tenant.shift_demand()
            windows = max(round(self.after_shift / WINDOW_SECONDS), 1)
            for number in range(1, windows + 1):
                due_at = readings[0].at + self.after_shift * number / windows
                await asyncio.sleep(due_at - time.monotonic())
                readings.append(await _read(tenants, observer))
            figures["after_shift"] = [
                {"seconds": last.at - readings[0].at} | last.since(earlier)
                for earlier, last in itertools.pairwise(readings)
            ]
        return figures

    def _cluster(self, name: str, folder: Path) -> Cluster:
        tables: dict[str, dict[str, Any]] = {f"tenants.t{n}": {} for n in range(TENANTS)}
        tables["dataserver"] = {"device": f"model:{MODEL}"}
        tables["cluster"] = {"replicas": self.replicas if STEPS[name].replicated else 1}
        baseline = sys.executable, "-m", f"{__package__}.baselines", name
        cluster = Cluster(folder, tables, MICROFUGE if name == WHOLE else baseline)
        cluster.add_controller()
        for _ in range(NODES):
            cluster.add_node()
        return cluster

    async def _tenant(
        self, cluster: Cluster, name: str, step: Step, seed: int, stack: contextlib.AsyncExitStack
    ) -> _LiveTenant:
        store = await stack.enter_async_context(ClusterStore(cluster.url(name)))
        store.selector = Selector(step.windows())
        return _LiveTenant(name, store, self.writes, seed)


def _add_shift(report: Report, runs: Sequence[Sequence[dict[str, Any]]]) -> None:
    rows, series = [], []
    for number, windows in enumerate(runs, 1):
        low = [each for each in windows if each["ratio"] < RECOVERED]
        if low and low[-1] is windows[-1]:
            back = "not in this run"
        else:
            back = f"after {low[-1]['seconds']:.0f} s" if low else "never below"
        ratio, busy = (min(each[x] for each in windows) for x in ("ratio", "utilisation"))
        rows.append([f"run {number}", back, f"{ratio:.3f}", f"{busy:.1%}"])
        series.append(Series(rows[-1][0], [(each["seconds"], each["ratio"]) for each in windows]))
    title = f"Every tenant turns to other partitions (in spans of about {WINDOW_SECONDS:g} s)"
    columns = ["", f"back above {RECOVERED}", "lowest ratio", "lowest utilisation"]
    report.tables.append(Table(title, columns, rows))
    report.charts.append(Chart(title, "seconds since", "min-max ratio", series))
