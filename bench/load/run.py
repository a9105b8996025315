"""Carries out a load, run or replay against the user's own servers."""

import itertools
import math
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

from microfuge.bench.load.arrivals import Phase, even, poisson
from microfuge.bench.load.generator import Generator, TenantLoad
from microfuge.bench.load.latencies import Latencies
from microfuge.bench.load.plan import Step, TenantWorkload
from microfuge.bench.load.report import run_report
from microfuge.bench.load.tally import Tally
from microfuge.bench.load.targets.base import Target
from microfuge.bench.load.targets.caches import FillOnMiss
from microfuge.bench.load.targets.memcached import CONNECTIONS, Dialect, Memcached
from microfuge.bench.load.targets.store import PooledStore
from microfuge.core.errors import SettingsError
from microfuge.core.units import parse_address
from microfuge.report.model import Report
from microfuge.report.terminal import progress_bar
from microfuge.stores import redact


@dataclass(frozen=True)
class Pace:
    """With a `rate`, or a `speed` for a trace's own times, the loop is open."""

    clients: int = 1
    rate: float | None = None
    speed: float | None = None
    poisson: bool = False
    seconds: float = math.inf
    seed: int = 0

    def __str__(self) -> str:
        if self.rate:
            return f"open loop, {self.rate:,g} a second, {'Poisson' if self.poisson else 'even'}"
        if self.speed:
            return f"open loop, at {self.speed:g} times the trace's speed"
        return f"closed loop, {self.clients} client{'s' * (self.clients > 1)}"


@dataclass(frozen=True)
class Wire:
    dialect: Dialect = "hard"
    connections: int = CONNECTIONS
    timeout: float = 5.0
    fill: bool = False


class LoadRun:
    def __init__(self, tenants: dict[str, TenantWorkload], pace: Pace, wire: Wire) -> None:
        self.tally = Tally()
        self.latencies = Latencies()
        self.generator = Generator(self.tally.add, self.latencies.add, timeout=wire.timeout)
        self._plans = tenants
        self._pace = pace
        self._wire = wire
        self._warnings: list[str] = []

    async def run(self, steps: Iterator[Step], count: int | None) -> None:
        """Send `count` steps, or as many as the time allows."""
        pace, began = self._pace, time.monotonic()

        def progress() -> tuple[str, float]:
            by_time = (time.monotonic() - began) / pace.seconds
            by_count = self.tally.total / (count or math.inf)
            return f"{self.tally.total:,} requests", max(by_time, by_count)

        async with self._connected() as tenants, progress_bar(progress):
            requests = ((tenants[name], each) for name, each in itertools.islice(steps, count))
            if pace.rate:
                phase = Phase(pace.rate, pace.seconds)
                moments = poisson([phase], pace.seed) if pace.poisson else even(phase)
                await self.generator.open_loop(zip(moments, requests, strict=False))
            elif speed := pace.speed:
                timed = (((request[1].at or 0) / speed, request) for request in requests)
                await self.generator.open_loop(
                    itertools.takewhile(lambda each: each[0] < pace.seconds, timed)
                )
            else:
                await self.generator.closed_loop(requests, pace.clients, pace.seconds)

    def report(self, title: str) -> Report:
        places = ", ".join(dict.fromkeys(redact(plan.address) for plan in self._plans.values()))
        setup = f"Against {places}; {self._pace}; seed {self._pace.seed}."
        mixes = {name: plan.workload.deadlines for name, plan in self._plans.items()}
        elapsed = self.generator.elapsed
        report = run_report(title, setup, self.tally, self.latencies, elapsed, mixes)
        report.warnings += self.generator.warnings + self._warnings
        return report

    @asynccontextmanager
    async def _connected(self) -> AsyncIterator[dict[str, TenantLoad]]:
        async with AsyncExitStack() as stack:
            tenants = {}
            stores: dict[str, Target] = {}  # An embedded store can be opened only once.
            for name, plan in self._plans.items():
                target = stores.get(plan.address)
                if target is None or plan.token:
                    target = await stack.enter_async_context(self._target(plan))
                if not isinstance(target, Memcached):
                    stores[plan.address] = target
                elif target.dialect != self._wire.dialect:
                    self._warnings.append(
                        f"{plan.address} has no meta commands: no deadline was sent"
                    )
                target = FillOnMiss(target) if self._wire.fill else target
                tenants[name] = TenantLoad(name, target, plan.workload.deadlines)
            yield tenants

    def _target(self, plan: TenantWorkload) -> Target:
        address, connections = plan.address, max(self._wire.connections, self._pace.clients)
        if "/" in address or address.lower().startswith(("leveldb:", "python:")):
            if plan.token:
                raise SettingsError("a token is for a HOST:PORT; a store URL carries its own")
            return PooledStore(address, connections)
        try:
            return Memcached(parse_address(address), self._wire.dialect, connections, plan.token)
        except ValueError:
            raise SettingsError(f"{redact(address)!r} is not HOST:PORT or a store URL") from None
