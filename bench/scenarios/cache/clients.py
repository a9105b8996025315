"""Our clients beside those they replace, against one real memcached."""

import asyncio
import contextlib
import statistics
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

import aiomcache
import pymemcache

from microfuge.bench.scenarios.harness import processes
from microfuge.bench.scenarios.harness.runner import Progress
from microfuge.clients import aio, sync
from microfuge.core.errors import MicroFugeError
from microfuge.core.units import Address
from microfuge.report.model import Report, Table

CALLERS = 64
KEYS = [b"key:%04d" % number for number in range(1024)]
VALUE = bytes(100)
WARM_UP_SECONDS = 0.1
OURS = "MicroFuge"

Run = Callable[[float], Awaitable[float]]
"""Makes calls for so many seconds, and returns their rate."""


class Case(NamedTuple):
    name: str
    runs: dict[str, Run]


@dataclass
class Clients:
    seconds: float
    repeats: int
    progress: Progress = field(default_factory=Progress)

    async def run(self) -> Report:
        async with processes.memcached(64) as address, _cases(address) as cases:
            self.progress.total = self.repeats * sum(len(case.runs) for case in cases)
            rates = {case.name: await self._measure(case) for case in cases}
        report = Report(
            "Clients against one memcached",
            f"{len(KEYS):,} keys of {len(VALUE)} bytes, on uvloop, with each client's default pool."
            f" Medians of {self.repeats} interleaved runs of {self.seconds:g} s. A ratio is ours"
            " over the peer's, taken within each round.",
        )
        if not find_spec("emcache"):
            report.warnings.append("emcache is left out; to include it: pip install emcache")
        rows = []
        for name, by_client in rates.items():
            report.data[name] = {"calls_per_second": by_client, "ratios": {}}
            ours = by_client[OURS]
            for peer, theirs in by_client.items():
                if peer != OURS:
                    ratios = sorted(a / b for a, b in zip(ours, theirs, strict=True))
                    ratio = report.data[name]["ratios"][peer] = statistics.median(ratios)
                    medians = (f"{statistics.median(each):,.0f}" for each in (ours, theirs))
                    spread = f"{ratios[0]:.2f} to {ratios[-1]:.2f}"
                    rows.append([f"{name}, beside {peer}", *medians, f"{ratio:.2f}", spread])
        report.tables.append(Table("Calls a second", ["", "ours", "peer", "ratio", "range"], rows))
        return report

    async def _measure(self, case: Case) -> dict[str, list[float]]:
        rates: dict[str, list[float]] = {client: [] for client in case.runs}
        order = list(case.runs)
        for run in case.runs.values():
            await run(min(WARM_UP_SECONDS, self.seconds))
        for _ in range(self.repeats):
            for client in order:
                self.progress.step(f"{case.name}: {client}")
                rates[client].append(await case.runs[client](self.seconds))
            order.reverse()
        return rates


@contextlib.asynccontextmanager
async def _cases(address: Address) -> AsyncIterator[list[Case]]:
    async with contextlib.AsyncExitStack() as stack:
        waiting: dict[str, Any] = {OURS: aio.Client(*address)}
        waiting["aiomcache"] = aiomcache.Client(*address)
        if find_spec("emcache"):
            emcache = import_module("emcache")
            node = emcache.MemcachedHostAddress(*address)
            waiting["emcache with autobatching"] = await emcache.create_client(
                [node], autobatching=True
            )
        blocking = {OURS: sync.Client(address), "pymemcache": pymemcache.Client(address)}
        for client in waiting.values():
            stack.push_async_callback(client.close)
        for client in blocking.values():
            stack.callback(client.close)
        await waiting[OURS].multi_set(dict.fromkeys(KEYS, VALUE))

        many = {name: partial(_concurrently, each.get, CALLERS) for name, each in waiting.items()}
        one = {name: partial(_concurrently, waiting[name].get, 1) for name in (OURS, "aiomcache")}
        gets = {name: partial(_in_turn, each.get) for name, each in blocking.items()}
        sets = {
            name: partial(_in_turn, partial(each.set, value=VALUE, noreply=False))
            for name, each in blocking.items()
        }
        yield [
            Case(f"async get, {CALLERS} callers", dict(many)),
            Case("async get, 1 caller", dict(one)),
            Case("sync get", dict(gets)),
            Case("sync set", dict(sets)),
        ]


async def _concurrently(
    get: Callable[[bytes], Awaitable[Any]], callers: int, seconds: float
) -> float:
    async def call_until(end_at: float, keys: list[bytes]) -> int:
        calls = 0
        while time.monotonic() < end_at:
            _require(await get(keys[calls % len(keys)]))
            calls += 1
        return calls

    started_at = time.monotonic()
    shares = (call_until(started_at + seconds, KEYS[each::callers]) for each in range(callers))
    return sum(await asyncio.gather(*shares)) / (time.monotonic() - started_at)


async def _in_turn(call: Callable[[bytes], Any], seconds: float) -> float:
    await asyncio.sleep(0)  # The loop is about to be blocked, so let it see a Ctrl-C first.
    calls, started_at = 0, time.monotonic()
    while (elapsed := time.monotonic() - started_at) < seconds:
        _require(call(KEYS[calls % len(KEYS)]))
        calls += 1
    return calls / elapsed


def _require(result: object) -> None:
    if not result:
        raise MicroFugeError("a call missed or was not stored, so the rates would not compare")
