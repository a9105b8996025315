"""Libra's section 6.4: reserved request rates are met, and met again after they change."""

from collections.abc import Mapping
from typing import Any

from microfuge.bench.scenarios.dataserver import ssd
from microfuge.bench.scenarios.dataserver.harness import (
    OFF,
    OURS,
    WRONG,
    DataServerHarness,
    DataServerScenario,
    Reservations,
    systems_on,
)
from microfuge.bench.scenarios.dataserver.load import BusyTenant, Done
from microfuge.bench.scenarios.dataserver.measurement import Measurement
from microfuge.report.model import Report, Table

SYSTEMS = (OURS, WRONG, "tracking off", OFF)
BOOKED = 0.95
"""The share of the floor that is reserved."""
SETTLING_SECONDS = 1.0
TRIAL_SECONDS = 5.0
"""Prices follow the load, so reservations are tried for this long before they are fixed."""

KB = 1024
GROUPS = {
    "read-heavy": [BusyTenant(f"r{n}", 4 * KB, 16 * KB, 0.1, KB, window=32) for n in range(3)],
    "mixed": [BusyTenant(f"m{n}", 64 * KB, 16 * KB, 0.5, KB, window=32) for n in range(2)],
    "write-heavy": [BusyTenant(f"w{n}", 128 * KB, 128 * KB, 0.9, KB, window=32) for n in range(3)],
}
CHANGE = {"read-heavy": 0.5, "mixed": 1.0, "write-heavy": 1.5}
TENANTS = [tenant for group in GROUPS.values() for tenant in group]
GREEDY = BusyTenant("greedy", get_bytes=64 * KB, window=128)
GREEDY_WEIGHT = 1000
"""In the last phase it takes all the spare capacity, which could hide a short reservation."""
CROWDED = "crowded"


class ReservedRates(DataServerScenario):
    async def run(self) -> Report:
        report = Report(
            "Reservations on a dataserver",
            "Three read-heavy, two mixed and three write-heavy tenants, all backlogged. They"
            f" reserve the rates of an equal split, scaled until the server is {BOOKED:.0%} booked."
            " Then the read-heavy ones reserve half as much, and the write-heavy ones half as much"
            f" again. Last, a reader of weight {GREEDY_WEIGHT} takes the spare. Each phase"
            f" is measured for {self.seconds:g} s, from {SETTLING_SECONDS:g} s after it is set. A"
            " figure is the least rate of normalised requests in the group, as its client counted"
            f" them, over its reservation. {ssd.DESCRIPTION}",
        )
        self.progress.total = sum(len(systems_on(device, SYSTEMS)) for device in self.devices)
        for device in self.devices:
            rows = []
            chosen: dict[str, dict[str, Reservations]] = {}
            for system in systems_on(device, SYSTEMS):
                async with self.start(system, device, [*TENANTS, GREEDY]) as harness:
                    for tenant in TENANTS:
                        harness.push_tenant(tenant.name, True)
                    unreserved = await harness.settle(self.warm_up)
                    # The baselines are asked for what the whole server took on.
                    if system in (OURS, WRONG):
                        scale, chosen[system] = await self._choose(harness, unreserved.rates)
                        report.findings.append(
                            f"On the {device} device, the first reservations ({system}) were"
                            f" {scale:.0%} of the rates reached without any."
                        )
                    runs = report.data.setdefault(device, {}).setdefault(system, {})
                    for phase, reservations in (chosen.get(system) or chosen[OURS]).items():
                        if phase == CROWDED:
                            harness.weights[GREEDY.name] = GREEDY_WEIGHT
                            harness.push_tenant(GREEDY.name, True)
                        cells, runs[phase] = await self._measure_phase(harness, reservations)
                        rows.append([f"{system}: {phase}", *cells])
                    if steadiness := harness.steadiness():
                        runs["steadiness"] = steadiness._asdict()
                        report.findings.append(f"Were compactions steady ({system})? {steadiness}.")
            columns = ["", *GROUPS, "booked", "bottleneck"]
            report.tables.append(Table(f"On the {device} device", columns, rows))
        return report

    async def _measure_phase(
        self, harness: DataServerHarness, reservations: Reservations
    ) -> tuple[list[str], dict[str, Any]]:
        await harness.reserve(reservations)
        await harness.watch(min(SETTLING_SECONDS, self.seconds))
        run = await harness.watch(self.seconds)
        met = {group: _met(run, reservations, group) for group in GROUPS}
        booked = run.last.server["booked"]
        shares = (f"{share:.1%}" for share in (*met.values(), booked))
        figures = {"met": met, "booked": booked, "reservations": reservations} | run.summary()
        return [*shares, run.bottleneck()], figures

    async def _choose(
        self, harness: DataServerHarness, rates: Mapping[str, Done]
    ) -> tuple[float, dict[str, Reservations]]:
        """Reserve as much as the server says that it can give, by its own profile and prices."""

        def scaled(scale: float, changed: bool) -> Reservations:
            reservations: dict[str, tuple[float, float]] = {}
            for group, tenants in GROUPS.items():
                factor = scale * (CHANGE[group] if changed else 1) / len(tenants)
                gets = factor * sum(rates[tenant.name].gets for tenant in tenants)
                puts = factor * sum(rates[tenant.name].puts for tenant in tenants)
                reservations |= {tenant.name: (gets, puts) for tenant in tenants}
            return reservations

        booked, heavier = max([(await harness.reserve(scaled(1, x)), x) for x in (False, True)])
        scale = BOOKED / (booked or 1)
        await harness.reserve(scaled(scale, heavier))
        scale *= BOOKED / (await harness.mean_booked(min(TRIAL_SECONDS, self.seconds)) or 1)
        changed = scaled(scale, True)
        return scale, {"at first": scaled(scale, False), "changed": changed, CROWDED: changed}


def _met(run: Measurement, reservations: Reservations, group: str) -> float:
    """A client keeps its mix, so its GETs and its PUTs are met to the same degree."""
    names = [tenant.name for tenant in GROUPS[group]]
    return min(
        (run.rates[name].gets + run.rates[name].puts) / (sum(reservations[name]) or 1)
        for name in names
    )
