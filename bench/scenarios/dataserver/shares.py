"""Pisces's experiments: each tenant gets its weight's share of its dominant resource."""

from dataclasses import replace

from microfuge.bench.scenarios.dataserver.harness import EMULATED, OFF, OURS, DataServerScenario
from microfuge.bench.scenarios.dataserver.load import BusyTenant
from microfuge.report.model import Report, Table
from microfuge.report.spread import min_max_ratio

MODEL = "8x1ms"
LARGE_BYTES = 64 * 1024
DEEP_WINDOW = 1024
"""Reads from memory are so quick that a smaller window would empty between two wake-ups."""

CASES = {
    "equal": [BusyTenant(f"t{n}", connections=1 + n % 2) for n in range(8)],
    "4:3:2:1": [BusyTenant(f"t{n}", weight=4 - n // 2) for n in range(8)],
    "4:3:2:1, puts": [BusyTenant(f"t{n}", put_share=1, weight=4 - n // 2) for n in range(8)],
    "100:10:1": [BusyTenant(f"t{n}", weight=weight) for n, weight in enumerate([100, 10, 1] * 2)],
    "10B, 64KB": [
        BusyTenant(f"t{n}", get_bytes=size, connections=1 + n // 4)
        for n, size in enumerate([10] * 4 + [LARGE_BYTES] * 4)
    ],
}


def for_device(tenants: list[BusyTenant], device: str) -> list[BusyTenant]:
    if device == EMULATED:
        return tenants
    return [
        each if each.get_bytes > 1024 or each.put_share else replace(each, window=DEEP_WINDOW)
        for each in tenants
    ]


class Shares(DataServerScenario):
    async def run(self) -> Report:
        report = Report(
            "Weighted shares of a dataserver",
            f"Backlogged tenants with values of 1 KB, for {self.seconds:g} s. In the equal case,"
            " half have twice the connections; in the last, those are the readers of 64 KB, and"
            " the others read 10 B. The ratio is the least dominant share for a weight over the"
            f" greatest. The emulated device is model:{MODEL}, and a share of it is the IOs"
            " that it counted for the tenant.",
        )
        self.progress.total = len(self.devices) * len(CASES) * 2
        for device in self.devices:
            rows = []
            for case, tenants in CASES.items():
                for system in (OURS, OFF):
                    run = await self.measure(system, device, for_device(tenants, device), [MODEL])
                    share_of = run.io_share if device == EMULATED else run.dominant_share
                    shares = {each.name: share_of(each.name) for each in tenants}
                    ratio = min_max_ratio(shares[each.name] / each.weight for each in tenants)
                    cells = f"{ratio:.3f}", f"{run.requests:,.0f}", run.bottleneck()
                    rows.append([f"{case}: {system}", *cells])
                    figures = {"ratio": ratio, "dominant_shares": shares} | run.summary()
                    report.data.setdefault(device, {}).setdefault(case, {})[system] = figures
            columns = ["", "min-max ratio", "requests a second", "bottleneck"]
            report.tables.append(Table(f"On the {device} device", columns, rows))
        return report
