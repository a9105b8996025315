"""Two `DirectClient`s on real Redis, while their cache or scheduler is killed or frozen.

Each key has one writer, who counts upwards. A read is wrong if it returns less than had been
acknowledged when it began.
"""

import asyncio
import os
import random
import signal
import time
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import asdict, dataclass, field
from functools import partial

from microfuge.bench.scenarios.harness import processes
from microfuge.bench.scenarios.harness.runner import Progress
from microfuge.clients import open_store
from microfuge.clients.direct import DirectClient
from microfuge.core.errors import MicroFugeError
from microfuge.core.units import Address
from microfuge.report.model import Report, Table

CASES = ("cache-kill", "cache-stop", "scheduler-kill", "scheduler-stop")
KEYS = [b"mfbench:%d" % number for number in range(8)]
READERS = 8
TIMEOUT_SECONDS = 1.0
RETURN_SECONDS = 30.0


@dataclass
class Findings:
    calls: int = 0
    failed: int = 0
    wrong: int = 0
    lost: int = 0
    slowest_seconds: float = 0.0
    return_seconds: float = 0.0


class _CheckedCallers:
    def __init__(self, clients: Sequence[DirectClient]) -> None:
        self.findings = Findings()
        self.acknowledged = dict.fromkeys(KEYS, 0)
        self._clients = clients

    async def call_forever(self, number: int) -> None:
        """The first callers are each key's writer, and the rest read."""
        client, rng, sent = self._clients[number % 2], random.Random(number), 0
        while True:
            started_at = time.monotonic()
            try:
                if number < len(KEYS):
                    await client.set(KEYS[number], b"%d" % (sent := sent + 1))
                    self.acknowledged[KEYS[number]] = sent
                else:
                    least = self.acknowledged[key := rng.choice(KEYS)]
                    value = await client.get(key)
                    self.findings.wrong += int(value or 0) < least
            except MicroFugeError:
                self.findings.failed += 1
            self.findings.calls += 1
            took = time.monotonic() - started_at
            self.findings.slowest_seconds = max(self.findings.slowest_seconds, took)
            await asyncio.sleep(0.02 if number < len(KEYS) else 0.001)


@dataclass
class Faults:
    cases: Sequence[str]
    seconds: float
    progress: Progress = field(default_factory=Progress)

    async def run(self) -> Report:
        processes.require_program("redis-server")
        self.progress.total = len(self.cases)
        report = Report(
            "A cache or a scheduler fails under load",
            f"Two DirectClients on real Redis, with a timeout of {TIMEOUT_SECONDS:g} s. The server"
            f" is killed or frozen for {self.seconds:g} s, and then comes back.",
        )
        rows = []
        for case in self.cases:
            self.progress.step(case)
            found = await self.run_case(case)
            counts = (found.calls, found.failed, found.wrong, found.lost)
            times = (found.slowest_seconds, found.return_seconds)
            rows.append([case, *(f"{n:,}" for n in counts), *(f"{each:.2f}" for each in times)])
            report.data[case] = asdict(found)
        columns = ["", "calls", "failed", "wrong values", "lost writes", "slowest s", "back in s"]
        report.tables.append(Table("Calls", columns, rows))
        return report

    async def run_case(self, case: str) -> Findings:
        role, fault = case.split("-")
        async with AsyncExitStack() as stack:
            enter = stack.enter_async_context
            url = f"redis://{await enter(processes.redis())}"
            places = {each: processes.free_address() for each in ("cache", "scheduler")}
            pids = {each: await _start(stack, each, places[each]) for each in places}
            caches, schedulers = [places["cache"]], [places["scheduler"]]
            connect = partial(DirectClient, url, caches=caches, schedulers=schedulers)
            clients = [await enter(connect(timeout=TIMEOUT_SECONDS)) for _ in range(2)]
            load = _CheckedCallers(clients)

            def using() -> list[int]:
                return [client.stats()[f"{role}s_up"] for client in clients]

            async with asyncio.TaskGroup() as group:
                callers = [
                    group.create_task(load.call_forever(n)) for n in range(len(KEYS) + READERS)
                ]
                await asyncio.sleep(self.seconds / 2)
                os.kill(pids[role], signal.SIGKILL if fault == "kill" else signal.SIGSTOP)
                await asyncio.gather(asyncio.sleep(self.seconds), _until(lambda: not any(using())))
                if fault == "kill":
                    await _start(stack, role, places[role])
                else:
                    os.kill(pids[role], signal.SIGCONT)
                load.findings.return_seconds = await _until(lambda: all(using()))
                await asyncio.sleep(self.seconds / 2)
                for caller in callers:
                    caller.cancel()
            store = await enter(open_store(url))
            for key, least in load.acknowledged.items():
                record = await store.get(key)
                load.findings.lost += int(record.value if record else 0) < least
        return load.findings


async def _start(stack: AsyncExitStack, role: str, address: Address) -> int:
    command = [*processes.MICROFUGE, role, "--listen", str(address)]
    process = processes.running(role, command, partial(processes.accepts, address), may_die=True)
    return await stack.enter_async_context(process)


async def _until(condition: Callable[[], bool]) -> float:
    started_at = time.monotonic()
    while not condition():
        if time.monotonic() - started_at > RETURN_SECONDS:
            raise MicroFugeError("the clients did not notice the server leave, or come back")
        await asyncio.sleep(0.005)
    return time.monotonic() - started_at
