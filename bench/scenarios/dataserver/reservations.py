"""Libra's section 6.4: reserved request rates are met, and met again after they change."""

import asyncio

from microfuge.bench.scenarios.dataserver.harness import (
    OFF,
    OURS,
    DataServerHarness,
    DataServerScenario,
    Reservations,
)
from microfuge.bench.scenarios.dataserver.load import BusyTenant
from microfuge.bench.scenarios.dataserver.measurement import Measurement
from microfuge.report.model import Report, Table

SYSTEMS = (OURS, "tracking off", OFF)
BOOKED = 0.95
"""The share of the floor that is reserved."""
SETTLING_SECONDS = 1.0

KB = 1024
GROUPS = {
    "read-heavy": [BusyTenant(f"r{n}", 4 * KB, 16 * KB, 0.1, KB, window=32) for n in range(3)],
    "mixed": [BusyTenant(f"m{n}", 64 * KB, 16 * KB, 0.5, KB, window=32) for n in range(2)],
    "write-heavy": [BusyTenant(f"w{n}", 128 * KB, 128 * KB, 0.9, KB, window=32) for n in range(3)],
}
CHANGE = {"read-heavy": 0.5, "mixed": 1.0, "write-heavy": 1.5}
TENANTS = [tenant for group in GROUPS.values() for tenant in group]


class ReservedRates(DataServerScenario):
    slowdown = 4

    async def run(self) -> Report:
        report = Report(
            "Reservations on a dataserver",
            "Three read-heavy, two mixed and three write-heavy tenants, all backlogged. They"
            f" reserve the rates of an equal split, scaled to {BOOKED:.0%} of the floor. Then the"
            " read-heavy ones reserve half as much, and the write-heavy ones half as much again."
            f" Each phase is measured for {self.seconds:g} s, from {SETTLING_SECONDS:g} s after it"
            " is set. A figure is the least rate of normalised requests in the group, over its"
            f" reservation. The emulated device is {self.ssd}.",
        )
        self.progress.total = len(self.devices) * len(SYSTEMS)
        for device in self.devices:
            rows = []
            phases: dict[str, Reservations] = {}
            for system in SYSTEMS:
                async with self.start(system, device, TENANTS) as harness:
                    harness.push(True)
                    await asyncio.sleep(self.warm_up)
                    if not phases:
                        scale, phases = await self._choose(harness)
                        report.findings.append(
                            f"On the {device} device, the first reservations were {scale:.0%} of"
                            " the rates reached without any."
                        )
                    for phase, reservations in phases.items():
                        await harness.reserve(reservations)
                        await asyncio.sleep(min(SETTLING_SECONDS, self.seconds))
                        run = await harness.measure(self.seconds)
                        met = {group: _met(run, reservations, group) for group in GROUPS}
                        booked = run.last.server["booked"]
                        shares = (f"{share:.0%}" for share in (*met.values(), booked))
                        rows.append([f"{system}: {phase}", *shares, run.bottleneck()])
                        figures = {"met": met, "booked": booked, "reservations": reservations}
                        runs = report.data.setdefault(device, {}).setdefault(system, {})
                        runs[phase] = figures | run.summary()
            columns = ["", *GROUPS, "booked", "bottleneck"]
            report.tables.append(Table(f"On the {device} device", columns, rows))
        return report

    async def _choose(self, harness: DataServerHarness) -> tuple[float, dict[str, Reservations]]:
        """Every system is given the reservations that the first one's profiles call feasible."""
        rates = (await harness.measure(self.seconds)).rates

        def scaled(scale: float, changed: bool) -> Reservations:
            reservations: dict[str, tuple[float, float]] = {}
            for group, tenants in GROUPS.items():
                factor = scale * (CHANGE[group] if changed else 1) / len(tenants)
                gets = factor * sum(rates[tenant.name].gets for tenant in tenants)
                puts = factor * sum(rates[tenant.name].puts for tenant in tenants)
                reservations |= {tenant.name: (gets, puts) for tenant in tenants}
            return reservations

        booked = max([await harness.reserve(scaled(1, changed)) for changed in (False, True)])
        scale = BOOKED / max(booked, 1)
        return scale, {"at first": scaled(scale, False), "changed": scaled(scale, True)}


def _met(run: Measurement, reservations: Reservations, group: str) -> float:
    """A client keeps its mix, so its GETs and its PUTs are met to the same degree."""
    names = [tenant.name for tenant in GROUPS[group]]
    return min(
        (run.rates[name].gets + run.rates[name].puts) / (sum(reservations[name]) or 1)
        for name in names
    )
