"""A dataserver in its own process, with its tenants' records and their connections."""

import asyncio
import json
import os
import secrets
import signal
import sys
import tempfile
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from microfuge.bench.scenarios.dataserver.load import (
    RING,
    SLOW_PREFIX,
    BusyTenant,
    CountingConnection,
    Done,
)
from microfuge.bench.scenarios.dataserver.measurement import Measurement, Reading
from microfuge.bench.scenarios.harness import linux
from microfuge.bench.scenarios.harness.processes import accepts, free_address, running
from microfuge.bench.scenarios.harness.runner import Progress
from microfuge.core.errors import MicroFugeError
from microfuge.core.profile import DEFAULT_PROFILE, Profile
from microfuge.core.profile_file import profile_text
from microfuge.core.record import Record
from microfuge.dataserver import require_plyvel
from microfuge.dataserver.storage.calibration import calibrate
from microfuge.dataserver.storage.folder import DataFolder
from microfuge.report.model import Report
from microfuge.stores.dataserver.standalone import DataServerStore

OURS = "dataserver"
OFF = "scheduling off"
EMULATED, REAL = DEVICES = ("emulated", "real")

CALIBRATION_BYTES = 128 << 20

Reservations = Mapping[str, tuple[float, float]]


@dataclass
class DataServerScenario(ABC):
    """What the scenarios have in common."""

    runs_on: ClassVar[Sequence[str]] = DEVICES
    slowdown: ClassVar[int] = 2
    """Of the emulated SSD, so that it is the bottleneck and the processor is not."""

    devices: Sequence[str]
    folder: Path
    seconds: float
    warm_up: float
    seed: int = 1
    progress: Progress = field(default_factory=Progress)
    _disk: Profile | None = None

    @abstractmethod
    async def run(self) -> Report: ...

    @property
    def ssd(self) -> str:
        return f"the default SSD profile at 1/{self.slowdown} speed"

    async def profile(self, device: str) -> Profile:
        """The emulated SSD's, or that of a short calibration of the real disk."""
        if device == EMULATED:
            read, write = (
                {size: rate / self.slowdown for size, rate in rates.items()}
                for rates in (DEFAULT_PROFILE.read, DEFAULT_PROFILE.write)
            )
            return Profile(read, write, 0.95 * max(read.values()), DEFAULT_PROFILE.depth)
        if self._disk is None:
            self.progress.step("calibrating the disk", extra=True)
            seconds = min(self.seconds / 20, 0.25)
            run = partial(calibrate, self.folder, CALIBRATION_BYTES, seconds, lambda _: None)
            self._disk = await asyncio.to_thread(run)
        return self._disk

    @asynccontextmanager
    async def start(
        self, system: str, device: str, tenants: Sequence[BusyTenant], models: Sequence[str] = ()
    ) -> AsyncIterator["DataServerHarness"]:
        """`models` are the emulated devices, if not the SSD. With two, there is a slow folder."""
        linux.require_linux()
        require_plyvel()
        with tempfile.TemporaryDirectory(prefix="mfbench-", dir=self.folder) as name:
            folder = Path(name).absolute()
            profile = folder / "profile.json"
            profile.write_text(profile_text(await self.profile(device)))
            specs = [f"model:{model}" for model in models or [str(profile)]]
            if device == REAL:
                specs = [str(profile)] * len(specs)
            self.progress.step(f"{device}: {system}")
            async with AsyncExitStack() as cleanup:
                harness = DataServerHarness(folder, specs, tenants)
                await harness.open(system, self.seed, cleanup)
                yield harness

    async def measure(
        self, system: str, device: str, tenants: Sequence[BusyTenant], models: Sequence[str] = ()
    ) -> Measurement:
        async with self.start(system, device, tenants, models) as harness:
            harness.push(True)
            await asyncio.sleep(self.warm_up)
            return await harness.measure(self.seconds)


class DataServerHarness:
    def __init__(self, folder: Path, devices: Sequence[str], tenants: Sequence[BusyTenant]) -> None:
        self._folder, self._devices, self._tenants = folder, devices, tenants
        self._config = folder / "settings.toml"
        self._tokens = {tenant.name: secrets.token_hex(16) for tenant in tenants}
        self._connections: dict[str, list[CountingConnection]] = {
            tenant.name: [] for tenant in tenants
        }
        self._stores: dict[str, DataServerStore] = {}

    async def open(self, system: str, seed: int, cleanup: AsyncExitStack) -> None:
        await asyncio.to_thread(self._fill, seed)
        self._address = address = free_address()
        self._write_settings({})
        baseline = [f"{__package__}.baselines", system]
        program = ["microfuge", "dataserver", "--config"] if system == OURS else baseline
        command = [sys.executable, "-m", *program, str(self._config)]
        server = running("the dataserver", command, partial(accepts, address))
        self.pid = await cleanup.enter_async_context(server)
        loop = asyncio.get_running_loop()
        for tenant in self._tenants:
            token, requests = self._tokens[tenant.name], tenant.requests(seed)
            store = DataServerStore(f"dataserver://{tenant.name}:{token}@{address}")
            self._stores[tenant.name] = await cleanup.enter_async_context(store)
            for number in range(tenant.connections):
                start = number * RING // tenant.connections
                connect = partial(CountingConnection, tenant, token.encode(), requests, start)
                transport, connection = await loop.create_connection(connect, *address)
                cleanup.callback(transport.abort)
                self._connections[tenant.name].append(connection)

    def push(self, on: bool) -> None:
        for connection in self._every_connection():
            connection.push(on)

    def answered(self) -> float:
        return sum(connection.done().requests for connection in self._every_connection())

    def evict(self) -> None:
        """Drop LevelDB's tables from the page cache, but for the pages that it has touched."""
        for table in self._folder.rglob("*.ldb"):
            with suppress(FileNotFoundError), table.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    async def rest(self) -> None:
        """Stop pushing, and wait for the last replies."""
        self.push(False)
        while any(connection.in_flight for connection in self._every_connection()):
            await asyncio.sleep(0.001)

    async def reserve(self, reservations: Reservations) -> float:
        """Change each tenant's reserved GETs and PUTs, and return how booked the server then is."""
        self._write_settings(reservations)
        os.kill(self.pid, signal.SIGHUP)
        name, wanted = next(iter(reservations.items()))
        while True:
            stats = await self._stores[name].stats()
            if (stats["tenant"]["reserved_gets"], stats["tenant"]["reserved_puts"]) == wanted:
                return float(stats["server"]["booked"])
            await asyncio.sleep(0.01)

    async def measure(self, seconds: float) -> Measurement:
        first = await self.read()
        await asyncio.sleep(first.at + seconds - time.monotonic())
        return Measurement(first, await self.read())

    async def read(self) -> Reading:
        done = dict.fromkeys(self._connections, Done())
        for name, connections in self._connections.items():
            done[name] = Done(*map(sum, zip(*(each.done() for each in connections), strict=True)))
        at, cpu = time.monotonic(), (linux.cpu_seconds(self.pid), time.process_time())
        stats = await asyncio.gather(*(store.stats() for store in self._stores.values()))
        tenants = {name: each["tenant"] for name, each in zip(self._stores, stats, strict=True)}
        self._every_connection()
        return Reading(at, done, tenants, stats[0]["server"], *cpu, self.pid)

    def _every_connection(self) -> list[CountingConnection]:
        connections = [each for some in self._connections.values() for each in some]
        if failure := next(filter(None, (each.failure for each in connections)), None):
            raise MicroFugeError(f"a request failed: {failure}")
        return connections

    def _fill(self, seed: int) -> None:
        from microfuge.dataserver.storage.database import Batch, Database

        with closing(DataFolder(self._folder / "fast")) as folder:
            for tenant in self._tenants:
                with closing(Database(folder.tenant(tenant.name))) as database:
                    batch = Batch(database, 0)
                    for request in set(tenant.requests(seed)):
                        batch.put(request.key, Record(request.value))
                    batch.commit()

    def _write_settings(self, reservations: Reservations) -> None:
        own = {"listen": str(self._address), "data_dir": str(self._folder / "fast")}
        own["device"], *slow = self._devices
        if slow:
            own |= {"slow_dir": str(self._folder / "slow"), "slow_device": slow[0]}
        tables: dict[str, dict[str, Any]] = {"dataserver": own}
        for tenant in self._tenants:
            gets, puts = reservations.get(tenant.name, (0, 0))
            tables[f"tenants.{tenant.name}"] = {
                "token": self._tokens[tenant.name],
                "weight": tenant.weight,
                "reserved_gets": gets,
                "reserved_puts": puts,
                "slow_prefixes": [SLOW_PREFIX] if slow else [],
            }
        self._config.write_text("\n".join(toml_lines(tables)))


def toml_lines(tables: Mapping[str, Mapping[str, Any]]) -> Iterable[str]:
    for name, table in tables.items():
        yield f"[{name}]"
        yield from (
            f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in table.items()
        )
