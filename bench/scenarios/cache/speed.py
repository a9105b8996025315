"""Peak throughput and p99 beside memcached, with the server and the generator on a core each."""

import asyncio
from collections.abc import Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from random import Random
from socket import socket
from statistics import median
from typing import NamedTuple

from microfuge.bench.load import exchanges
from microfuge.bench.load.driver import Driver
from microfuge.bench.scenarios.cache.speed_cases import Arm, Case
from microfuge.bench.scenarios.harness import linux, processes
from microfuge.bench.scenarios.harness.runner import Progress
from microfuge.bench.scenarios.harness.stores import BackingStore, start_store
from microfuge.core.errors import MicroFugeError
from microfuge.report.model import Report, Table
from microfuge.report.spread import ratios, spread

MEMORY_MB = 256
SPARE_FILES = 100
# Before each run, since the one before left another server's data in the processor's caches.
WARM_UP_SHARE = 0.15
SATURATED = 0.9


class Run(NamedTuple):
    per_second: float
    p99_us: float
    server_us_per_request: float
    server_busy: float
    generator_busy: float


class _Started(NamedTuple):
    arm: Arm
    pid: int
    connections: list[socket]
    keys: range
    store: BackingStore | None

    async def store_calls(self) -> int:
        usage = await self.store.usage() if self.store else None
        return usage.calls if usage else 0


@dataclass
class Speed:
    cases: Mapping[str, Case]
    seconds: float
    repeats: int
    seed: int = 1
    progress: Progress = field(default_factory=Progress)

    async def run(self) -> Report:
        self._server_core, self._generator_core = linux.two_cores()
        arms = [list(case.arms.values()) for case in self.cases.values()]
        if any(arm.system == "memcached" for own in arms for arm in own):
            processes.require_program("memcached")
        linux.require_open_files(SPARE_FILES + max(sum(a.connections for a in own) for own in arms))
        self.progress.total = self.repeats * sum(map(len, arms))
        return self._report({name: await self._compare(name) for name in self.cases})

    async def _compare(self, name: str) -> dict[str, list[Run]]:
        arms = self.cases[name].arms
        runs: dict[str, list[Run]] = {label: [] for label in arms}
        async with AsyncExitStack() as stack:
            started = [(label, await self._start(arm, stack)) for label, arm in arms.items()]
            for repeat in range(self.repeats):
                for label, server in started:
                    self.progress.step(f"{name}: {label}")
                    await asyncio.sleep(0)  # A run holds the loop, so Ctrl-C is seen here.
                    calls = await server.store_calls()
                    runs[label].append(self._measure(server, f"{repeat} {self.seed}"))
                    if await server.store_calls() != calls:
                        raise MicroFugeError(f"{name}: reads meant to be hits reached the store")
                started.reverse()
        return runs

    async def _start(self, arm: Arm, stack: AsyncExitStack) -> _Started:
        flags, store = ["--memory", f"{MEMORY_MB}MB"], None
        tokens: list[bytes | None] = [None]
        if arm.tenants:
            weights = {f"t{number}": 1 for number in range(arm.tenants)}
            path, by_name = stack.enter_context(processes.tenants_file(weights))
            flags, tokens = [*flags, "--config", path], list(by_name.values())
        if arm.system == "memcached":
            server = processes.memcached(MEMORY_MB, "-c", str(arm.connections + 1024))
        elif arm.system == "gateway":
            store = await stack.enter_async_context(start_store(emulated=True))
            server = processes.microfuge("serve", *flags, "--store", store.url)
        else:
            server = processes.microfuge("cache", *flags)
        address = await stack.enter_async_context(server)
        connections = [
            stack.enter_context(exchanges.connect(address, tokens[number % len(tokens)]))
            for number in range(arm.connections)
        ]
        keys = range(arm.items // len(tokens))
        for connection in connections[: len(tokens)]:
            exchanges.fill(connection, keys, arm.value_bytes)
        pid = exchanges.stat(connections[0], "pid")
        linux.pin(pid, self._server_core)
        return _Started(arm, pid, connections, keys, store)

    def _measure(self, server: _Started, seed: str) -> Run:
        arm, random = server.arm, Random(seed)
        exchange = (exchanges.sets if arm.writes else exchanges.hits)(arm.value_bytes)
        warm_up, driver = (Driver(server.connections, *exchange, arm.depth) for _ in range(2))
        with linux.running_on(self._generator_core):
            warm_up.at_random_for(WARM_UP_SHARE * self.seconds, server.keys, random.getrandbits(64))
            before = linux.cpu_seconds(server.pid)
            driver.at_random_for(self.seconds, server.keys, random.getrandbits(64))
            cpu_seconds = linux.cpu_seconds(server.pid) - before
        return Run(
            driver.requests / driver.seconds,
            1e6 * driver.latency(0.99),
            1e6 * cpu_seconds / driver.requests,
            cpu_seconds / driver.seconds,
            driver.busy_seconds / driver.seconds,
        )

    def _report(self, measured: dict[str, dict[str, list[Run]]]) -> Report:
        figures, compared, unsaturated, data = [], [], [], {}
        for name, runs in measured.items():
            for label, own in runs.items():
                middle = Run(*map(median, zip(*own, strict=True)))
                limit = _limited_by(self.cases[name].arms[label], middle)
                figures.append([f"{name}: {label}", *_cells(middle), limit])
                if limit in ("generator", "neither"):
                    unsaturated.append(f"{name}: {label}")
            pairs = {f"{a} / {b}": _ratios(runs[a], runs[b]) for a, b in self.cases[name].pairs}
            compared += [[f"{name}: {pair}", *map(spread, r.values())] for pair, r in pairs.items()]
            each_run = {label: [run._asdict() for run in own] for label, own in runs.items()}
            data[name] = {"runs": each_run, "ratios": pairs}
        columns = ["a second", "p99 µs", "server µs each", "server busy", "generator busy", "limit"]
        report = Report(
            "Speed beside memcached -t 1",
            f"Classic get and set of random keys over loopback, with the server on core"
            f" {self._server_core} and a compiled closed loop on core {self._generator_core}."
            f" Interleaved runs of {self.seconds:g} s: {self.repeats}; seed {self.seed}. Latency is"
            " of a whole batch. The generator polls, and is busy when it has replies to handle.",
            tables=[
                Table("Medians", ["", *columns], figures),
                Table(
                    "Ratios: median (range)", ["", "throughput", "p99", "server CPU each"], compared
                ),
            ],
            data={"cases": data},
        )
        if unsaturated:
            report.warnings.append(
                f"the server was under {SATURATED:.0%} busy, so go by its CPU time for each request"
                f" in {', '.join(unsaturated)}"
            )
        return report


def _ratios(ours: list[Run], theirs: list[Run]) -> dict[str, list[float]]:
    return {
        name: ratios((getattr(run, name) for run in ours), (getattr(run, name) for run in theirs))
        for name in ("per_second", "p99_us", "server_us_per_request")
    }


def _cells(run: Run) -> list[str]:
    forms = ",.0f", ",.0f", ".2f", ".0%", ".0%"
    return [format(figure, form) for figure, form in zip(run, forms, strict=True)]


def _limited_by(arm: Arm, run: Run) -> str:
    if run.server_busy >= SATURATED:
        return "server"
    if arm.connections == 1:
        return "round trip"
    return "generator" if run.generator_busy >= SATURATED else "neither"
