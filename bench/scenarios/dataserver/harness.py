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
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any, ClassVar

from microfuge.bench.scenarios.dataserver import ssd
from microfuge.bench.scenarios.dataserver.load import (
    RING,
    SLOW_PREFIX,
    BusyTenant,
    CountingConnection,
    Done,
)
from microfuge.bench.scenarios.dataserver.measurement import Measurement, Reading
from microfuge.bench.scenarios.dataserver.steadiness import Steadiness, steadiness
from microfuge.bench.scenarios.harness import linux
from microfuge.bench.scenarios.harness.processes import accepts, free_address, running
from microfuge.bench.scenarios.harness.runner import Progress
from microfuge.core.errors import MicroFugeError
from microfuge.core.profile import Profile
from microfuge.core.profile_file import profile_text
from microfuge.core.record import Record
from microfuge.dataserver import require_plyvel
from microfuge.dataserver.storage.calibration import calibrate
from microfuge.dataserver.storage.emulation.models import SSD
from microfuge.dataserver.storage.folder import DataFolder
from microfuge.report.model import Report
from microfuge.stores.dataserver.standalone import DataServerStore

OURS = "dataserver"
OFF = "scheduling off"
WRONG = "wrong profile"
"""The same server, calibrated on another device."""
EMULATED, REAL = DEVICES = ("emulated", "real")

CALIBRATION_BYTES = 128 << 20
WATCH_SECONDS = 0.1
"""Between readings, which must be close enough to see each compaction end."""
EARLY_PART = 0.2
"""The part of a warm-up that is too early to judge by."""
LONGEST_WARM_UP = 2
"""Times the least. A starved tenant's compactions might never get steady."""

Reservations = Mapping[str, tuple[float, float]]


@dataclass
class DataServerScenario(ABC):
    """What the scenarios have in common."""

    runs_on: ClassVar[Sequence[str]] = DEVICES

    devices: Sequence[str]
    folder: Path
    seconds: float
    warm_up: float
    seed: int = 1
    progress: Progress = field(default_factory=Progress)
    _disk: Profile | None = None

    @abstractmethod
    async def run(self) -> Report: ...

    async def disk_profile(self) -> Profile:
        """From a short calibration of the real disk."""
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
        on_ssd = device == EMULATED and not models
        parent = ssd.folder_for_data(self.folder) if on_ssd else self.folder
        with tempfile.TemporaryDirectory(prefix="mfbench-", dir=parent) as name:
            folder = Path(name).absolute()
            if on_ssd:
                specs = [SSD]
                tenants = [replace(each, data=each.data / ssd.SCALE) for each in tenants]
                calibrated_on = ssd.FASTER_SSD if system == WRONG else SSD
                await ssd.calibrate_into(folder / "fast", calibrated_on)
            elif device == EMULATED:
                specs = [f"model:{model}" for model in models]
            else:
                profile = folder / "profile.json"
                profile.write_text(profile_text(await self.disk_profile()))
                specs = [str(profile)] * max(len(models), 1)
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


def systems_on(device: str, systems: Sequence[str]) -> list[str]:
    """Only an emulated device can tell that a profile is wrong."""
    return [system for system in systems if system != WRONG or device == EMULATED]


class DataServerHarness:
    def __init__(self, folder: Path, devices: Sequence[str], tenants: Sequence[BusyTenant]) -> None:
        self._folder, self._devices, self._tenants = folder, devices, tenants
        self._config = folder / "settings.toml"
        self._tokens = {tenant.name: secrets.token_hex(16) for tenant in tenants}
        self._connections: dict[str, list[CountingConnection]] = {
            tenant.name: [] for tenant in tenants
        }
        self._stores: dict[str, DataServerStore] = {}
        self._watched: list[Reading] = []
        self.weights = {tenant.name: tenant.weight for tenant in tenants}
        """A change takes effect with the next `reserve`."""

    async def open(self, system: str, seed: int, cleanup: AsyncExitStack) -> None:
        await asyncio.to_thread(self._fill, seed)
        self._address = address = free_address()
        self._write_settings({})
        baseline = [f"{__package__}.baselines", system]
        program = ["microfuge", "dataserver", "--config"] if system in (OURS, WRONG) else baseline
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

    def push_tenant(self, name: str, on: bool) -> None:
        for connection in self._connections[name]:
            connection.push(on)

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

    async def mean_booked(self, seconds: float) -> float:
        """How booked the server is on average, as its prices move."""
        seen = len(self._watched)
        await self.watch(seconds)
        return fmean(reading.server["booked"] for reading in self._watched[seen:])

    async def measure(self, seconds: float) -> Measurement:
        first = await self.read()
        await asyncio.sleep(first.at + seconds - time.monotonic())
        return Measurement(first, await self.read())

    async def watch(self, seconds: float) -> Measurement:
        """As `measure`, with the readings in between that `steadiness` needs."""
        self._watched.append(first := await self.read())
        while (left := first.at + seconds - self._watched[-1].at) > 0:
            await asyncio.sleep(min(left, WATCH_SECONDS) if first.emulated else left)
            self._watched.append(await self.read())
        return Measurement(first, self._watched[-1])

    async def settle(self, least_seconds: float) -> Measurement:
        """Wait for compactions to be steady, and measure all but the start of that wait."""
        give_up_at = time.monotonic() + LONGEST_WARM_UP * least_seconds
        await asyncio.sleep(EARLY_PART * least_seconds)
        await self.watch((1 - EARLY_PART) * least_seconds)
        while (found := self.steadiness()) and not found.steady and time.monotonic() < give_up_at:
            await self.watch(WATCH_SECONDS)
        readings, self._watched = self._watched, []
        return Measurement(readings[0], readings[-1])

    def steadiness(self) -> Steadiness | None:
        """Of what has been watched since settling. A real disk keeps no record to tell it by."""
        writers = [tenant.name for tenant in self._tenants if tenant.put_share]
        return steadiness(self._watched, writers) if self._watched[0].emulated else None

    async def read(self) -> Reading:
        done = dict.fromkeys(self._connections, Done())
        for name, connections in self._connections.items():
            done[name] = Done(*map(sum, zip(*(each.done() for each in connections), strict=True)))
        at, cpu = time.monotonic(), (linux.cpu_seconds(self.pid), time.process_time())
        stats = await asyncio.gather(*(store.stats() for store in self._stores.values()))
        self._every_connection()
        return Reading(at, done, dict(zip(self._stores, stats, strict=True)), *cpu, self.pid)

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
        if own["device"] == SSD:
            own["write_buffer"] = ssd.WRITE_BUFFER
        if slow:
            own |= {"slow_dir": str(self._folder / "slow"), "slow_device": slow[0]}
        tables: dict[str, dict[str, Any]] = {"dataserver": own}
        for tenant in self._tenants:
            gets, puts = reservations.get(tenant.name, (0, 0))
            tables[f"tenants.{tenant.name}"] = {
                "token": self._tokens[tenant.name],
                "weight": self.weights[tenant.name],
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
