"""Libra's first experiment: equal weights get equal parts of a device, whatever their IO."""

from microfuge.bench.scenarios.dataserver import ssd
from microfuge.bench.scenarios.dataserver.harness import (
    EMULATED,
    OFF,
    OURS,
    WRONG,
    DataServerScenario,
    systems_on,
)
from microfuge.bench.scenarios.dataserver.load import BusyTenant
from microfuge.report.model import Report, Table
from microfuge.report.spread import min_max_ratio

SIZES_KB = (1, 8, 64, 256)
WRITERS_DATA = (1, 2, 3, 0.5)
"""Unlike amounts give unlike amplification, so that no fixed price for compaction can be right."""
SYSTEMS = (OURS, WRONG, "linear cost", "fixed cost", OFF)

READERS = [BusyTenant(f"r{size}", get_bytes=size << 10, window=32) for size in SIZES_KB]
WRITERS = [
    BusyTenant(f"w{size}", put_bytes=size << 10, put_share=1, window=32, data=data)
    for size, data in zip(SIZES_KB, WRITERS_DATA, strict=True)
]
TENANTS = READERS + WRITERS


class Vops(DataServerScenario):
    async def run(self) -> Report:
        report = Report(
            "VOPs of readers and writers with equal weights",
            f"Backlogged readers (r) and writers (w) of {', '.join(map(str, SIZES_KB))} KB, for"
            f" {self.seconds:g} s after at least {self.warm_up:g} s. A tenant's figure is its part"
            " of the device's time, with its flushes and compactions, as the emulated device"
            f" recorded it. {ssd.DESCRIPTION} On the real disk it is the server's own count, and"
            " reads come from memory and use none, so the ratio of dominant shares is given too.",
        )
        self.progress.total = sum(len(systems_on(device, SYSTEMS)) for device in self.devices)
        for device in self.devices:
            rows = [
                await self._row(system, device, report) for system in systems_on(device, SYSTEMS)
            ]
            second = "steady" if device == EMULATED else "dominant"
            columns = ["", "VOP ratio", second, *(each.name for each in TENANTS), "bottleneck"]
            report.tables.append(Table(f"On the {device} device", columns, rows))
        return report

    async def _row(self, system: str, device: str, report: Report) -> list[str]:
        async with self.start(system, device, TENANTS) as harness:
            harness.push(True)
            await harness.settle(self.warm_up)
            run, steadiness = await harness.watch(self.seconds), harness.steadiness()
        shares = {tenant.name: run.device_share(tenant.name) for tenant in TENANTS}
        ratio = min_max_ratio(shares.values())
        dominant = min_max_ratio(map(run.dominant_share, shares))
        report.data.setdefault(device, {})[system] = run.summary() | {
            "ratio": ratio,
            "dominant_ratio": dominant,
            "device_shares": shares,
            "vops": {name: run.vops(name) for name in shares},
            "steadiness": steadiness and steadiness._asdict(),
        }
        if system == OURS:
            ahead = run.paid_ahead()
            report.findings.append(
                f"On the {device} device, {abs(ahead):.1%} of the VOPs charged were"
                f" {'ahead of' if ahead > 0 else 'behind'} LevelDB's compactions."
            )
        second = str(steadiness) if steadiness else f"{dominant:.3f}"
        each = (f"{share:.1%}" for share in shares.values())
        return [system, f"{ratio:.3f}", second, *each, run.bottleneck()]
