"""BAA's first experiment: two tenants keep both a fast and a slow device busy."""

from microfuge.bench.scenarios.dataserver.harness import OFF, OURS, DataServerScenario
from microfuge.bench.scenarios.dataserver.load import BusyTenant
from microfuge.report.model import Report, Table

MODELS = ("5x500us", "1x5ms")
SYSTEMS = (OURS, "DRF", "equal sharing", OFF)
TENANTS = [
    BusyTenant("cold", hit_ratio=0.5, window=1024),
    BusyTenant("hot", hit_ratio=0.99, window=1024),
]


class Tiers(DataServerScenario):
    async def run(self) -> Report:
        report = Report(
            "A fast and a slow device",
            "Two backlogged readers of 1 KB, with hit ratios of 0.5 and 0.99, for"
            f" {self.seconds:g} s. The emulated devices are model:{MODELS[0]} and"
            f" model:{MODELS[1]}: 10,000 and 200 IOs a second. On the real disk, both folders lie"
            " on it, and reads come from memory.",
        )
        self.progress.total = len(self.devices) * len(SYSTEMS)
        for device in self.devices:
            rows = []
            for system in SYSTEMS:
                run = await self.measure(system, device, TENANTS, MODELS)
                busy = (f"{share:.1%}" for share in run.busy())
                rates = (f"{rate.requests:,.0f}" for rate in run.rates.values())
                rows.append([system, *busy, *rates, run.bottleneck()])
                report.data.setdefault(device, {})[system] = run.summary()
            columns = ["", "fast busy", "slow busy", "0.5: reads/s", "0.99: reads/s", "bottleneck"]
            report.tables.append(Table(f"On the {device} device", columns, rows))
        return report
