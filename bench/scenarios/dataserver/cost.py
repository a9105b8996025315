"""What scheduling takes from throughput."""

import asyncio
from dataclasses import replace
from statistics import median

from microfuge.bench.scenarios.dataserver.harness import (
    OFF,
    OURS,
    DataServerHarness,
    DataServerScenario,
)
from microfuge.bench.scenarios.dataserver.load import BusyTenant
from microfuge.bench.scenarios.dataserver.measurement import Measurement
from microfuge.bench.scenarios.dataserver.shares import MODEL, for_device
from microfuge.report.model import Report, Table
from microfuge.report.spread import ratios, spread

TURNS = 15
READERS = [BusyTenant(f"t{n}") for n in range(8)]


class Cost(DataServerScenario):
    async def run(self) -> Report:
        report = Report(
            "The cost of scheduling",
            f"Eight equal, backlogged tenants with values of 1 KB. Two servers take {TURNS} turns"
            f" each, for {self.seconds:g} s in all. The emulated device is model:{MODEL}.",
        )
        self.progress.total = len(self.devices) * 4
        for device in self.devices:
            rows = []
            writers = [replace(tenant, put_share=0.5) for tenant in READERS]
            for case, tenants in ("reads", for_device(READERS, device)), ("half writes", writers):
                ours, off = await self._take_turns(device, tenants)
                rates = [[run.requests for run in runs] for runs in (ours, off)]
                medians = (f"{median(each):,.0f}" for each in rates)
                rows.append([case, *medians, spread(ratios(*rates), ".3f"), ours[-1].bottleneck()])
                figures = {OURS: rates[0], OFF: rates[1], "ratio": median(ratios(*rates))}
                report.data.setdefault(device, {})[case] = figures
            columns = ["", "requests a second", f"with {OFF}", "ratio", "bottleneck"]
            report.tables.append(Table(f"On the {device} device", columns, rows))
        return report

    async def _take_turns(self, device: str, tenants: list[BusyTenant]) -> list[list[Measurement]]:
        async with (
            self.start(OURS, device, tenants, [MODEL]) as ours,
            self.start(OFF, device, tenants, [MODEL]) as off,
        ):
            for harness in (ours, off):
                await self._turn(harness, self.warm_up)
            seconds = self.seconds / TURNS
            turns = [
                [await self._turn(harness, seconds) for harness in (ours, off)]
                for _ in range(TURNS)
            ]
        return [list(runs) for runs in zip(*turns, strict=True)]

    async def _turn(self, harness: DataServerHarness, seconds: float) -> Measurement:
        """From idle to idle, so that every request that is counted was served within it."""
        first = await harness.read()
        harness.push(True)
        await asyncio.sleep(seconds)
        await harness.rest()
        return Measurement(first, await harness.read())
