"""Rounds of the same faults, each followed by an audit of the store and a reading at rest."""

import asyncio
import math
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

from microfuge.bench.load.targets.connection import PipelinedConnection
from microfuge.bench.scenarios.harness import linux, processes
from microfuge.bench.scenarios.harness.runner import Progress
from microfuge.bench.scenarios.soak.deployment import Deployment, Reading
from microfuge.bench.scenarios.soak.load import Callers, connect
from microfuge.clients import open_store
from microfuge.core.errors import MicroFugeError
from microfuge.report.model import Report, Table

DEADLINES = {"hard": b" Pd20000", "easy": b" Pb50000", "plain": b"", "shadow": b"", "guest": b""}
CALLERS = 4
ROUND_SECONDS = 20.0
STORE_TIMEOUT_SECONDS = 1.0
MOST_GROWTH = {"memory_mb": 4, "descriptors": 8}


@dataclass
class Soak:
    seconds: float
    progress: Progress = field(default_factory=Progress)
    failures: list[str] = field(default_factory=list)

    async def run(self) -> Report:
        linux.require_linux()
        processes.require_program("redis-server")
        self.progress.total = rounds = math.ceil(self.seconds / ROUND_SECONDS)
        readings, started_at = [], time.monotonic()
        async with AsyncExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            deployment = Deployment(folder, stack, STORE_TIMEOUT_SECONDS)
            await deployment.start()
            loads = {
                name: Callers(deployment.places[name], each, name)
                for name, each in DEADLINES.items()
            }
            # These stay open throughout, so a reload that drops one ends the run.
            callers = [
                (load, await stack.enter_async_context(connect(load.address)))
                for name, load in loads.items()
                for _ in range(0 if name == "guest" else CALLERS)
            ]
            await asyncio.gather(*(load.fill(each) for load, each in callers[::CALLERS]))
            for number in range(1, rounds + 1):
                self.progress.step(f"round {number} of {rounds}")
                await _round(deployment, callers, loads["guest"], self.seconds / rounds)
                readings.append(await deployment.reading_at_rest())
                async with open_store(deployment.store_url) as store:
                    for name, load in loads.items():
                        await load.audit(await store.for_tenant(name, f"{name}:".encode()))
        self.failures = [*data_failures(loads), *leaks(readings)]
        return self._report(loads, readings, time.monotonic() - started_at)

    def _report(self, loads: Mapping[str, Callers], readings: list[Reading], took: float) -> Report:
        report = Report(
            f"Soak: {'failed' if self.failures else 'passed'}",
            f"A gateway on real Redis for {took:,.0f} s. Rounds of faults: {len(readings)}.",
        )
        counts = {
            name: {**load.counts, "wrong values": len(load.wrong), "lost writes": len(load.lost)}
            for name, load in loads.items()
        }
        rows = [[name, *(f"{n:,}" for n in each.values())] for name, each in counts.items()]
        report.tables.append(Table("Calls", ["tenant", *counts["hard"]], rows))
        shown = sorted({(len(readings) - 1) * sixth // 6 for sixth in range(7)})
        rows = [[str(n + 1), *(f"{round(each, 1):g}" for each in readings[n])] for n in shown]
        columns = ["after round", "resident MB", "descriptors", "tickets"]
        report.tables.append(Table("The gateway at rest", columns, rows))
        report.data.update(
            calls=counts, readings=[each._asdict() for each in readings], failures=self.failures
        )
        return report


async def _round(
    deployment: Deployment,
    callers: Sequence[tuple[Callers, PipelinedConnection]],
    guest: Callers,
    seconds: float,
) -> None:
    stop, tenth = asyncio.Event(), seconds / 10
    calling = asyncio.gather(*(load.call_until(each, stop) for load, each in callers))
    try:
        await deployment.reload(guest=True)
        async with connect(guest.address) as connection, AsyncExitStack() as client:
            leave = asyncio.Event()
            asyncio.get_running_loop().call_later(3 * tenth, leave.set)
            await client.enter_async_context(deployment.client())
            await guest.call_until(connection, leave)
            async with deployment.store_stalled():
                await asyncio.sleep(tenth / 4)
                await client.aclose()  # with its requests waiting for the store
                await asyncio.sleep(tenth * 3 / 4)
        await asyncio.sleep(2 * tenth)
        await deployment.reload(guest=False)
        await deployment.restart_store(tenth / 2)
        await asyncio.sleep(3.5 * tenth)
        stop.set()
        await calling
    except OSError as error:
        raise MicroFugeError(f"the gateway cannot be reached: {error}") from error
    finally:
        stop.set()
        await asyncio.gather(calling, return_exceptions=True)


def data_failures(loads: Mapping[str, Callers]) -> Iterator[str]:
    for name, load in loads.items():
        for what, keys in (("wrong values", load.wrong), ("lost writes", load.lost)):
            if keys:
                yield f"{name} had {what}: {len(keys):,}, the first at {keys[0].decode()}"
        if name != "guest" and not (load.counts["reads"] and load.counts["writes"]):
            yield f"{name} had no read or no write answered"


def leaks(readings: Sequence[Reading]) -> Iterator[str]:
    """Compares the last quarter of the readings with the second. The first is for warming up."""
    if held := max(each.tickets for each in readings):
        yield f"tickets held at rest: {held:g}"
    quarter = len(readings) // 4
    for name, most in MOST_GROWTH.items() if quarter else ():
        values = [getattr(each, name) for each in readings]
        early, late = median(values[quarter : 2 * quarter]), median(values[-quarter:])
        if late - early > most:
            yield f"{name} grew from {early:.1f} to {late:.1f}"
