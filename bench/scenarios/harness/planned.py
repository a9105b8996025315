"""An emulated store, and gateways before it: one that records, one planned, and its baselines."""

import asyncio
import json
import subprocess
import tempfile
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from pathlib import Path
from typing import NamedTuple

from microfuge.bench.scenarios.harness import processes
from microfuge.bench.scenarios.harness.stores import EmulatedStore, start_store
from microfuge.bench.scenarios.harness.tenants import TenantHarness
from microfuge.bench.simulator.store import StoreModel
from microfuge.core.errors import MicroFugeError
from microfuge.core.units import Address

MARGIN = "10%"
VALUE_BYTES = 100

Gateway = Mapping[str, TenantHarness]
"""Each tenant's way in."""


class TenantGoal(NamedTuple):
    bound: float
    priority: int


class PlannedHarness:
    def __init__(
        self, store: EmulatedStore, model: StoreModel, goals: Mapping[str, float], folder: Path
    ) -> None:
        self._store = store
        self._model = model
        self._goals = goals
        self._folder = folder
        self._addresses: dict[str, Address] = {}
        for name in goals:
            while (address := processes.free_address()) in self._addresses.values():
                pass
            self._addresses[name] = address
        limit = f"[store]\nconcurrency = {model.slots}\n"
        listed = (f'[tenants.{name}]\nlisten = "{at}"\n' for name, at in self._addresses.items())
        self._settings("shares").write_text(limit + "".join(listed))
        # As one tenant, all their reads stand in one line.
        together = json.dumps([str(at) for at in self._addresses.values()])
        self._settings("deadlines").write_text(f"{limit}[tenants.default]\nlisten = {together}\n")

    @asynccontextmanager
    async def recording(self, seed: str) -> AsyncIterator[Gateway]:
        async with self.serving("shares", seed, "--record", str(self._folder)) as gateway:
            yield gateway
            for name, harness in gateway.items():
                await _until_recorded(harness, name)

    async def plan(self) -> dict[str, TenantGoal]:
        """Have the planner write the settings that `planned` is served with."""
        lines = [f"[server]\nconcurrency = {self._model.slots}"]
        for name, goal in self._goals.items():
            lines += [f"[tenants.{name}]", f'slo = "{goal}s"', f'trace = "{name}.csv"']
            lines.append(f'listen = "{self._addresses[name]}"')
        (plan_file := self._folder / "plan.toml").write_text("\n".join(lines))
        command = [*processes.MICROFUGE, "plan", "admit", str(plan_file), "--json"]
        command += ["--margin", MARGIN, "--settings", str(self._folder)]
        result = await asyncio.to_thread(subprocess.run, command, capture_output=True, text=True)
        if result.returncode:
            raise MicroFugeError(f"the planner failed: {result.stderr.strip()}")
        plan = json.loads(result.stdout)
        for name, refusal in plan["rejected"].items():
            raise MicroFugeError(
                f"the planner refused {name}, as it may if the machine stalled while recording:"
                f" {refusal['reason']}"
            )
        [server] = plan["servers"]
        (self._folder / f"{server['name']}.toml").rename(self._settings("planned"))
        return {
            name: TenantGoal(own["bound_seconds"], own["stages"]["storage"]["priority"])
            for name, own in server["tenants"].items()
        }

    @asynccontextmanager
    async def serving(self, case: str, seed: str, *flags: str) -> AsyncIterator[Gateway]:
        await self._store.drain()
        await self._store.emulate(self._model, seed, VALUE_BYTES)
        command = [*processes.MICROFUGE, "serve", "--config", str(self._settings(case)), *flags]

        async def is_listening() -> bool:
            return all([await processes.accepts(at) for at in self._addresses.values()])

        async with processes.running(
            "microfuge serve", [*command, "--store", self._store.url], is_listening
        ):
            yield {name: TenantHarness(self._store, at, {}) for name, at in self._addresses.items()}

    async def busy_share(self, seconds: float) -> float:
        """Watch the store for this long."""
        before, began = await self._store.usage(), time.monotonic()
        await asyncio.sleep(seconds)
        busy = (await self._store.usage()).busy_seconds - before.busy_seconds
        return busy / (self._model.slots * (time.monotonic() - began))

    def _settings(self, case: str) -> Path:
        return self._folder / f"{case}.toml"


async def _until_recorded(harness: TenantHarness, tenant: str) -> None:
    async with harness.connect(tenant, 1) as server:
        while True:
            stats = await server.stats()
            if int(stats["trace_rows_dropped"]):
                raise MicroFugeError(f"the gateway could not record all of {tenant}'s reads")
            if int(stats["trace_rows_written"]) >= int(stats["store_reads"]):
                return
            await asyncio.sleep(0.05)


@asynccontextmanager
async def start_planned_harness(
    model: StoreModel, goals: Mapping[str, float]
) -> AsyncIterator[PlannedHarness]:
    with tempfile.TemporaryDirectory() as folder:
        async with start_store(emulated=True) as store:
            assert isinstance(store, EmulatedStore)
            yield PlannedHarness(store, model, goals, Path(folder))
