"""Libra's first experiment: equal allocations give equal VOPs, whatever the size of the IO."""

from microfuge.bench.scenarios.dataserver.harness import OFF, OURS, DataServerScenario
from microfuge.bench.scenarios.dataserver.load import BusyTenant
from microfuge.report.model import Report, Table
from microfuge.report.spread import min_max_ratio

SIZES_KB = (1, 8, 64, 256)
SYSTEMS = (OURS, "linear cost", "fixed cost", OFF)

READERS = [BusyTenant(f"r{size}", get_bytes=size << 10) for size in SIZES_KB]
WRITERS = [BusyTenant(f"w{size}", put_bytes=size << 10, put_share=1) for size in SIZES_KB]
TENANTS = READERS + WRITERS


class Vops(DataServerScenario):
    async def run(self) -> Report:
        report = Report(
            "VOPs of readers and writers with equal weights",
            f"Backlogged readers (r) and writers (w) of {', '.join(map(str, SIZES_KB))} KB, for"
            f" {self.seconds:g} s. VOPs a second are by the device's true profile, and include"
            f" flushes and compactions. The emulated device is {self.ssd}. On the real disk,"
            " reads come from memory and use none, so the ratio of dominant shares is given too.",
        )
        self.progress.total = len(self.devices) * len(SYSTEMS)
        for device in self.devices:
            rows = []
            for system in SYSTEMS:
                run = await self.measure(system, device, TENANTS)
                vops = {tenant.name: run.vops(tenant.name) for tenant in TENANTS}
                ratio = min_max_ratio(vops.values())
                dominant = min_max_ratio(map(run.dominant_share, vops))
                each = (f"{rate:,.0f}" for rate in vops.values())
                rows.append([system, f"{ratio:.3f}", f"{dominant:.3f}", *each, run.bottleneck()])
                figures = {"ratio": ratio, "dominant_ratio": dominant, "vops": vops} | run.summary()
                report.data.setdefault(device, {})[system] = figures
                if system == OURS:
                    ahead = -run.total("owed_vops") / (sum(vops.values()) or 1)
                    report.findings.append(
                        f"On the {device} device, {abs(ahead):.0%} of the VOPs charged were"
                        f" {'ahead of' if ahead > 0 else 'behind'} LevelDB's compactions."
                    )
            columns = ["", "VOP ratio", "dominant", *vops, "bottleneck"]
            report.tables.append(Table(f"On the {device} device", columns, rows))
        return report
