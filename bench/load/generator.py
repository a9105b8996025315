"""Sends requests, and says what became of each.

An open loop starts each request at its intended moment whatever the server is doing, and times it
from then, so a stall cannot hide by holding up the load. A closed loop sends a client's next
request when its last is answered.
"""

import asyncio
import math
from collections import OrderedDict
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import asynccontextmanager
from typing import NamedTuple

from microfuge.bench.load.sample import Outcome, Sample
from microfuge.bench.load.targets.base import Target
from microfuge.bench.load.timers import Clock
from microfuge.bench.workloads import DeadlineMix, Kind, Operation
from microfuge.bench.workloads.deadlines import NO_RANGE
from microfuge.core.errors import MicroFugeError, Rejected

MAX_OUTSTANDING = 8192
BURST = 32
SWEEP_SECONDS = 0.05

# On a write the deadline is only a hint for later reads, so a write is never late.
_WRITES = (Kind.UPDATE, Kind.INSERT, Kind.DELETE)


class TenantLoad(NamedTuple):
    name: str
    target: Target
    deadlines: DeadlineMix


Request = tuple[TenantLoad, Operation]


class Generator:
    def __init__(
        self,
        *observers: Callable[[Sample], None],
        timeout: float,
        max_outstanding: int = MAX_OUTSTANDING,
        clock: Clock | None = None,
    ) -> None:
        self.warnings: list[str] = []
        self.elapsed = 0.0
        self._observers = observers
        self._timeout = timeout
        self._max_outstanding = max_outstanding
        self._clock = clock or Clock()
        self._began = 0.0
        self._outstanding: OrderedDict[asyncio.Task[None], float] = OrderedDict()

    async def open_loop(self, schedule: Iterable[tuple[float, Request]]) -> None:
        """Take each request with its intended start, in rising order."""
        async with self._running() as tasks:
            burst = 0
            for at, request in schedule:
                early = self._began + at - self._clock.now()
                if early < -self._timeout:
                    self.warnings.append(f"the generator could not keep up, and quit at {at:.1f} s")
                    break
                if early > 0:
                    burst = 0
                    await self._clock.sleep_until(self._began + at)
                elif (burst := burst + 1) % BURST == 0:
                    await asyncio.sleep(0)  # Catching up must not keep replies waiting.
                tasks.create_task(self._send(at, *request))

    async def closed_loop(
        self, requests: Iterator[Request], clients: int, seconds: float = math.inf
    ) -> None:
        async def client() -> None:
            while self._since_start() < seconds and (request := next(requests, None)):
                await tasks.create_task(self._send(None, *request))

        async with self._running() as tasks:
            for _ in range(clients):
                tasks.create_task(client())

    @asynccontextmanager
    async def _running(self) -> AsyncIterator[asyncio.TaskGroup]:
        sweeper = asyncio.create_task(self._sweep())
        self._began = self._clock.now()
        try:
            with self._clock:
                async with asyncio.TaskGroup() as tasks:
                    yield tasks
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        finally:
            sweeper.cancel()
            self.elapsed = self._since_start()

    def _since_start(self) -> float:
        return self._clock.now() - self._began

    async def _sweep(self) -> None:
        """Time requests out. One sweep costs far less than a timer for each."""
        while True:
            await asyncio.sleep(SWEEP_SECONDS)
            oldest = self._since_start() - self._timeout
            while next(iter(self._outstanding.values()), math.inf) < oldest:
                self._outstanding.popitem(last=False)[0].cancel()

    async def _send(self, at: float | None, tenant: TenantLoad, operation: Operation) -> None:
        sent_at = self._since_start()
        at = sent_at if at is None else at
        deadline = operation.deadline or tenant.deadlines.deadline_of(operation.key)
        outcome, absent, cause = await self._attempt(tenant.target, operation, deadline, sent_at)
        latency, lag = self._since_start() - at, sent_at - at
        kind, label = operation.kind, NO_RANGE
        if kind not in _WRITES:
            label = tenant.deadlines.label_of(deadline)
            if outcome is Outcome.ON_TIME and latency > deadline:
                outcome = Outcome.LATE
        sample = Sample(at, tenant.name, kind, label, outcome, latency, lag, absent, cause)
        for observe in self._observers:
            observe(sample)

    async def _attempt(
        self, target: Target, operation: Operation, deadline: float, now: float
    ) -> tuple[Outcome, bool, str]:
        if len(self._outstanding) >= self._max_outstanding:
            return Outcome.FAILED, False, f"not sent: {self._max_outstanding} were outstanding"
        task = asyncio.current_task()
        assert task is not None
        self._outstanding[task] = now
        try:
            return Outcome.ON_TIME, not await target.perform(operation, deadline), ""
        except Rejected as rejection:
            return Outcome.REJECTED, False, f"rejected {rejection.reason}"
        except MicroFugeError as error:
            return Outcome.FAILED, False, str(error)
        except asyncio.CancelledError:
            if task in self._outstanding:  # not the sweep's doing: the run is being stopped
                raise
            return Outcome.FAILED, False, f"no answer in {self._timeout:g} s"
        finally:
            self._outstanding.pop(task, None)
