"""How close the bytes that tenants are charged come to the kernel's count for the process."""

import asyncio

from microfuge.bench.scenarios.dataserver import reservations
from microfuge.bench.scenarios.dataserver.harness import (
    OURS,
    REAL,
    DataServerHarness,
    DataServerScenario,
)
from microfuge.bench.scenarios.dataserver.load import BusyTenant
from microfuge.bench.scenarios.dataserver.measurement import Measurement
from microfuge.core.profile import DEFAULT_PROFILE, Profile
from microfuge.dataserver.server.server import PERIOD_SECONDS
from microfuge.report.model import Report, Table

CASES = {
    "gets of 8 KB": [BusyTenant(f"t{n}", get_bytes=8 << 10) for n in range(4)],
    "puts of 1 KB": [BusyTenant(f"t{n}", put_share=1) for n in range(4)],
    "puts of 64 KB": [BusyTenant(f"t{n}", put_bytes=64 << 10, put_share=1) for n in range(4)],
    "Libra's mix": reservations.TENANTS,
}
KERNEL_COUNTERS = {"read": "read_bytes", "written": "write_bytes"}
SETTLING_SECONDS = 1.2 * PERIOD_SECONDS
"""Long enough for the server to ask LevelDB about its compactions."""


class CountedBytes(DataServerScenario):
    runs_on = (REAL,)

    async def run(self) -> Report:
        report = Report(
            "Bytes charged to tenants, beside the kernel's count",
            "Each case starts with its records out of memory, is backlogged for"
            f" {self.seconds:g} s, and ends when LevelDB is idle. Figures are MB on the real disk.",
        )
        self.progress.total, rows = len(CASES), []
        for case, tenants in CASES.items():
            async with self.start(OURS, REAL, tenants) as harness:
                run = await self._idle_to_idle(harness)
            for way, counter in KERNEL_COUNTERS.items():
                rates = {
                    "requests": run.total(f"{way}_bytes"),
                    "background": run.total(f"background_{way}_bytes"),
                    "kernel": run.kernel(counter),
                }
                megabytes = {name: rate * run.seconds / (1 << 20) for name, rate in rates.items()}
                direct, background, kernel = megabytes.values()
                ratio = f"{(direct + background) / kernel:.3f}" if kernel >= 1 else "-"
                cells = (f"{each:,.1f}" for each in megabytes.values())
                rows.append([f"{case}: {way}", *cells, ratio])
                report.data.setdefault(case, {})[way] = megabytes
        columns = ["", "to requests", "to background work", "kernel", "ratio"]
        report.tables.append(Table("", columns, rows))
        return report

    async def disk_profile(self) -> Profile:
        return DEFAULT_PROFILE  # Prices change no count, so there is no need to calibrate.

    async def _idle_to_idle(self, harness: DataServerHarness) -> Measurement:
        await asyncio.sleep(self.warm_up)
        harness.evict()
        first = await harness.read()
        harness.push(True)
        await asyncio.sleep(self.seconds)
        await harness.rest()
        while (quiet := await harness.measure(SETTLING_SECONDS)).kernel("write_bytes"):
            pass
        return Measurement(first, quiet.last)
