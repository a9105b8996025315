"""`DirectClient` with its own cache and scheduler processes: two-choice tickets, and their cost."""

import asyncio
import itertools
import random
import statistics
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from dataclasses import dataclass, field

from microfuge.bench.load.arrivals import Phase, poisson
from microfuge.bench.load.generator import Generator, TenantLoad
from microfuge.bench.load.tally import OUTCOME_COLUMNS, Counts, Tally, outcome_cells
from microfuge.bench.load.targets.base import Target
from microfuge.bench.scenarios.harness import processes
from microfuge.bench.scenarios.harness.runner import TIMEOUT_SECONDS, Progress
from microfuge.bench.scenarios.harness.stores import start_store
from microfuge.bench.simulator.store import StoreModel
from microfuge.bench.workloads import DEFAULT_MIX, Kind, Operation
from microfuge.clients import Record, Store, open_store
from microfuge.clients.direct import DirectClient
from microfuge.core.deadlines import NO_DEADLINE
from microfuge.core.units import Address
from microfuge.report.model import Report, Table
from microfuge.scheduler.choice import read_ticket
from microfuge.scheduler.local import LocalScheduler, new_queues
from microfuge.scheduler.policy import ticket
from microfuge.scheduler.remote.client import RemoteScheduler
from microfuge.scheduler.remote.link import Login

SLOWDOWN = 5
MODELS = (StoreModel(), StoreModel(), StoreModel(mean=StoreModel().mean * SLOWDOWN))
LEAD_IN_SECONDS = 2
ROUND_TRIP_SECONDS = 0.02
TICKETS = 20


class _Replicas(Store):
    """Stores that all hold every key. Without `choice`, a read is offered just one, at random."""

    def __init__(self, stores: Sequence[Store], *, choice: bool) -> None:
        self._by_name = {store.node(b""): store for store in stores}
        self._primary = stores[0]
        self._choice = choice

    def read_nodes(self, key: bytes) -> Sequence[str]:
        return list(self._by_name) if self._choice else [random.choice(list(self._by_name))]

    async def get_from(self, node: str, key: bytes) -> Record | None:
        return await self._by_name[node].get(key)

    async def get(self, key: bytes) -> Record | None:
        return await self._primary.get(key)

    async def put(
        self, key: bytes, value: bytes, *, flags: int = 0, ttl: float | None = None
    ) -> None:
        await self._primary.put(key, value, flags=flags, ttl=ttl)

    async def delete(self, key: bytes) -> bool:
        return await self._primary.delete(key)


@dataclass
class _Direct(Target):
    client: DirectClient

    async def get(self, key: bytes, deadline: float) -> bytes | None:
        return await self.client.get(key, deadline=deadline)

    async def set(self, key: bytes, value: bytes, deadline: float) -> None:
        await self.client.set(key, value)

    async def delete(self, key: bytes) -> None:
        await self.client.delete(key)


@dataclass
class Direct:
    loads: Sequence[float]
    seconds: int
    repeats: int
    progress: Progress = field(default_factory=Progress)

    async def run(self) -> Report:
        report = Report(
            "Two-choice tickets (emulated stores)",
            f"Every read misses. Three replicas of {MODELS[0]}, one of them {SLOWDOWN} times"
            f" slower. Load is a share of their total capacity. Interleaved runs of {self.seconds}"
            f" s: {self.repeats}.",
        )
        self.progress.total = 1 + 2 * len(self.loads) * self.repeats
        rows = []
        for load in self.loads:
            runs: dict[bool, list[Counts]] = {False: [], True: []}
            for repeat, choice in itertools.product(range(self.repeats), runs):
                self.progress.step(f"load {load:g}, run {repeat + 1}")
                runs[choice].append(await self._measure(load, f"{load} {repeat}", choice=choice))
            for choice, each in runs.items():
                total = Counts(*map(sum, zip(*each, strict=True)))
                name = f"load {load:g}: {'two choices' if choice else 'random'}"
                rows.append([name, *outcome_cells(total)])
                report.data[name] = [counts.as_json() for counts in each]
            ratios = [b.missed / a.missed for a, b in zip(*runs.values(), strict=True) if a.missed]
            if ratios:
                report.findings.append(
                    f"At load {load:g}, two choices missed {statistics.median(ratios):.2f} of what"
                    f" random choice did ({min(ratios):.2f} to {max(ratios):.2f})."
                )
        report.tables.append(Table("Reads", ["", *OUTCOME_COLUMNS], rows))
        self.progress.step("round trips")
        trips = report.data["round_trips"] = await _round_trips()
        report.findings.append(
            f"A remote ticket, with two choices, took {trips:.2f} round trips (the median of"
            f" {TICKETS}, over a link delayed by {ROUND_TRIP_SECONDS * 1000:g} ms a round trip)."
        )
        return report

    async def _measure(self, load: float, seed: str, *, choice: bool) -> Counts:
        async with AsyncExitStack() as stack:
            enter, stores = stack.enter_async_context, []
            for number, model in enumerate(MODELS):
                backing = await enter(start_store(emulated=True))
                await backing.emulate(model, f"{seed} {number}", 1000)
                stores.append(await enter(open_store(backing.url)))
            cache, scheduler = [await enter(processes.microfuge(r)) for r in ("cache", "scheduler")]
            replicas = _Replicas(stores, choice=choice)
            client = await enter(DirectClient(replicas, caches=[cache], schedulers=[scheduler]))
            tenant, tally = TenantLoad("default", _Direct(client), DEFAULT_MIX), Tally()
            reads = ((tenant, Operation(Kind.READ, b"mfbench:%d" % n)) for n in itertools.count())
            rate = load * sum(model.capacity for model in MODELS)
            arrivals = poisson([Phase(rate, LEAD_IN_SECONDS + self.seconds)], seed)
            generator = Generator(tally.add, timeout=TIMEOUT_SECONDS)
            await generator.open_loop(zip(arrivals, reads, strict=False))
        return tally.counts(LEAD_IN_SECONDS)


async def _round_trips() -> float:
    async with processes.microfuge("scheduler") as address, _delayed(address) as far:
        scheduler = RemoteScheduler([far], Login(), LocalScheduler(new_queues(1, 0.5)))
        await scheduler.open()
        seconds = []
        for _ in range(TICKETS):
            started_at, handle = time.monotonic(), read_ticket(scheduler, ["a", "b"])
            handle.add(NO_DEADLINE, lambda _: None)
            await handle.turn()
            seconds.append(time.monotonic() - started_at)
            handle.release(ticket.Outcome.ANSWERED)
        await scheduler.close()
    return statistics.median(seconds) / ROUND_TRIP_SECONDS


@asynccontextmanager
async def _delayed(target: Address) -> AsyncIterator[Address]:
    loop = asyncio.get_running_loop()

    async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        def deliver(data: bytes) -> None:
            if not writer.is_closing():
                writer.write(data)

        with closing(writer), suppress(OSError):
            while data := await reader.read(65536):
                loop.call_later(ROUND_TRIP_SECONDS / 2, deliver, data)

    async def link(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        far_reader, far_writer = await asyncio.open_connection(*target)
        with suppress(asyncio.CancelledError):  # Python 3.11 logs a handler that ends so
            await asyncio.gather(carry(reader, far_writer), carry(far_reader, writer))

    with closing(await asyncio.start_server(link, processes.HOST, 0)) as server:
        yield Address(*server.sockets[0].getsockname())
