"""One system with its own store, kept running from one measurement to the next."""

import itertools
import math
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import asynccontextmanager

from microfuge.bench.load.arrivals import Phase, poisson
from microfuge.bench.load.generator import Generator, TenantLoad
from microfuge.bench.load.lag import Lag
from microfuge.bench.load.sample import Sample
from microfuge.bench.load.tally import Tally
from microfuge.bench.load.targets.memcached import Memcached
from microfuge.bench.scenarios.harness.processes import require_program
from microfuge.bench.scenarios.harness.stores import BackingStore, start_store
from microfuge.bench.scenarios.harness.systems import NO_SERVER, Setup, System
from microfuge.bench.simulator.store import INSTANT
from microfuge.bench.workloads import Operation, Workload, load_operations, run_operations
from microfuge.core.errors import MicroFugeError
from microfuge.core.units import Address

# Twice the longest deadline: nothing that is given up could have been on time.
TIMEOUT_SECONDS = 2.0
FILL_TIMEOUT_SECONDS = 30.0
FILL_CLIENTS = 16
WARM_READS_PER_RECORD = 2

Observer = Callable[[Sample], None]


class Progress:
    """How far a scenario has got, in steps."""

    def __init__(self) -> None:
        self.total = 1
        self._label = "starting"
        self._started = 0

    def step(self, label: str, *, extra: bool = False) -> None:
        self._label = label
        self._started += 1
        self.total += extra

    def state(self) -> tuple[str, float]:
        return self._label, max(self._started - 1, 0) / self.total


class Harness:
    def __init__(self, system: System, setup: Setup, store: BackingStore, address: Address) -> None:
        self.system = system
        self.setup = setup
        self.store = store
        self._lag = Lag()
        self._warnings: list[str] = []
        self._address = address
        self._connect = system.wire(setup, store.url, address)

    async def fill(self) -> None:
        """Load the records, then settle the cache with reads, with the service time off."""
        workload, tally = self.setup.workload, Tally()
        await self.store.emulate(INSTANT)
        await self.closed_loop(load_operations(workload), FILL_CLIENTS, tally.add)
        if tally.causes:
            cause, _ = tally.causes.most_common(1)[0]
            raise MicroFugeError(f"{self.system.label} could not load its records: {cause}")
        if self.system.name != "store":
            reads = run_operations(workload, f"fill {self.setup.seed}")
            count = WARM_READS_PER_RECORD * workload.records
            await self.closed_loop(itertools.islice(reads, count), FILL_CLIENTS)

    async def closed_loop(
        self,
        operations: Iterable[Operation],
        clients: int,
        *observers: Observer,
        seconds: float = math.inf,
    ) -> float:
        """Return the seconds it took."""
        generator = Generator(*observers, timeout=FILL_TIMEOUT_SECONDS)
        async with self._connect() as target:
            tenant = TenantLoad("default", target, self.setup.workload.deadlines)
            requests = zip(itertools.repeat(tenant), operations)
            await generator.closed_loop(requests, clients, seconds)
        return generator.elapsed

    async def open_loop(
        self,
        name: str,
        phases: Sequence[Phase],
        *observers: Observer,
        workload: Workload | None = None,
        made_up_values: bool = False,
    ) -> None:
        """Offer Poisson arrivals, then let the store drain.

        `name` seeds the requests and service times, so every system meets the same ones under it.
        Use a name once: a second time, the cache would hold just the keys that are coming.
        """
        seed, workload = f"{name} {self.setup.seed}", workload or self.setup.workload
        if self.setup.model:
            await self.store.emulate(self.setup.model, seed, made_up_values * workload.value_bytes)
        generator = Generator(*observers, self._lag.add, timeout=TIMEOUT_SECONDS)
        # Closing the connections tells a gateway to drop the reads that were given up.
        async with self._connect() as target:
            tenant = TenantLoad("default", target, workload.deadlines)
            requests = zip(itertools.repeat(tenant), run_operations(workload, seed))
            await generator.open_loop(zip(poisson(phases, seed), requests, strict=False))
        self._warnings += generator.warnings
        await self.store.drain()

    def warnings(self) -> list[str]:
        return [f"{self.system.label}: {text}" for text in self._warnings + self._lag.warnings()]

    async def items(self) -> int | None:
        """How many items its cache server holds: equal memory need not mean equal items."""
        if self._address == NO_SERVER:
            return None
        async with Memcached(self._address, connections=1) as server:
            return int((await server.stats())["curr_items"])


def require_programs(systems: Iterable[System], setup: Setup) -> None:
    """Fail at the start, and not some minutes in."""
    for system in systems:
        if system.needs:
            require_program(system.needs)
    if setup.model is None:
        require_program("redis-server")


@asynccontextmanager
async def start_harness(system: System, setup: Setup) -> AsyncIterator[Harness]:
    async with (
        start_store(emulated=setup.model is not None) as store,
        system.start(setup, store.url) as address,
    ):
        yield Harness(system, setup, store, address)
