"""A gateway with tenants on its own emulated store, and the loads that they offer it."""

import asyncio
import itertools
import os
import time
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import NamedTuple

from microfuge.bench.load.generator import Generator, TenantLoad
from microfuge.bench.load.targets.memcached import Dialect, Memcached
from microfuge.bench.scenarios.harness import processes
from microfuge.bench.scenarios.harness.runner import FILL_TIMEOUT_SECONDS
from microfuge.bench.scenarios.harness.stores import EmulatedStore, Usage, start_store
from microfuge.bench.scenarios.harness.systems import Setup
from microfuge.bench.workloads import DeadlineMix, Operation, Workload, run_operations
from microfuge.core.units import Address

NEW_KEYS = Workload(1 << 40, distribution="sequential", deadlines=DeadlineMix())
# It stands for another machine, so it should not take a core from what is being measured.
NEIGHBOUR_NICENESS = 10


class Used(NamedTuple):
    reads_per_second: float
    """That reached the gateway."""
    slots: float
    """Seconds of store time each second."""


@dataclass
class TenantHarness:
    store: EmulatedStore
    address: Address
    tokens: Mapping[str, bytes]

    def connect(self, tenant: str, connections: int = 32, dialect: Dialect = "hard") -> Memcached:
        return Memcached(self.address, dialect, connections, self.tokens.get(tenant))

    async def usage(self, tenant: str, workload: Workload) -> Usage:
        """What the store has spent on these keys."""
        return await self.store.usage(tenant.encode() + b":" + workload.prefix)

    async def reads(self, tenant: str) -> int:
        """How many of its reads the gateway has received."""
        async with self.connect(tenant, 1) as server:
            stats = await server.stats()
        return int(stats["cmd_get"])

    async def read_patiently(
        self, tenant: str, operations: Iterator[Operation], clients: int, seconds: float
    ) -> None:
        """Keep `clients` reads waiting, with no deadline."""
        async with self.connect(tenant, clients) as target:
            requests = zip(itertools.repeat(TenantLoad(tenant, target, DeadlineMix())), operations)
            await Generator(timeout=FILL_TIMEOUT_SECONDS).closed_loop(requests, clients, seconds)

    async def preload(self, tenant: str, workload: Workload, count: int, clients: int) -> None:
        reads = itertools.islice(run_operations(workload), count)
        await self.read_patiently(tenant, reads, clients, float("inf"))

    @asynccontextmanager
    async def in_another_process(
        self, tenant: str, keys: Workload, flags: Sequence[str], seconds: float
    ) -> AsyncIterator[None]:
        """Run `bench run` on keys in order. The block starts once its reads are arriving."""
        properties = {
            "keyprefix": keys.prefix.decode(),
            "recordcount": keys.records,
            "requestdistribution": keys.distribution,
        }
        if token := self.tokens.get(tenant):
            properties["token"] = token.decode()
        command = [*processes.MICROFUGE, "bench", "run", str(self.address), "-Pc"]
        command += [f"-p{name}={value}" for name, value in properties.items()]
        command += [*flags, f"--seconds={seconds + processes.START_SECONDS}"]
        before = await self.reads(tenant)

        async def is_sending() -> bool:
            return await self.reads(tenant) > before

        async with processes.running(f"the tenant {tenant}", command, is_sending) as pid:
            niceness = os.getpriority(os.PRIO_PROCESS, pid)
            os.setpriority(os.PRIO_PROCESS, pid, niceness + NEIGHBOUR_NICENESS)
            yield

    async def window(
        self, keys: Mapping[str, Workload], after: float, seconds: float
    ) -> dict[str, Used]:
        """Watch some tenants for `seconds`, starting `after` seconds from now."""
        snapshots = []
        for pause in (after, seconds):
            await asyncio.sleep(pause)
            usage = {name: await self.usage(name, own) for name, own in keys.items()}
            snapshots.append((time.monotonic(), usage, {n: await self.reads(n) for n in keys}))
        (began, usage_before, reads_before), (ended, usage, reads) = snapshots
        return {
            name: Used(
                (reads[name] - reads_before[name]) / (ended - began),
                (usage[name].busy_seconds - usage_before[name].busy_seconds) / (ended - began),
            )
            for name in keys
        }


@asynccontextmanager
async def start_tenant_harness(
    setup: Setup, weights: Mapping[str, int]
) -> AsyncIterator[TenantHarness]:
    with processes.tenants_file(weights) as (path, tokens):
        async with start_store(emulated=True) as store:
            assert isinstance(store, EmulatedStore)
            flags = "--config", path, "--memory", f"{setup.memory_mb}MB", "--store", store.url
            async with processes.microfuge("serve", *flags) as address:
                yield TenantHarness(store, address, tokens)
