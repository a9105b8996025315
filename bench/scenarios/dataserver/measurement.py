"""Rates between two readings of a running harness."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from microfuge.bench.scenarios.dataserver.load import Done
from microfuge.core.settings.dataserver import DataServerSettings
from microfuge.dataserver.policy.dominant import NOMINAL_BANDWIDTH, Capacity

BUSY = 0.9


class Reading:
    def __init__(
        self,
        at: float,
        done: dict[str, Done],
        tenants: dict[str, dict[str, Any]],
        server: dict[str, Any],
        server_cpu: float,
        own_cpu: float,
        pid: int,
    ) -> None:
        self.at, self.done, self.tenants, self.server = at, done, tenants, server
        self.server_cpu, self.own_cpu = server_cpu, own_cpu
        lines = Path(f"/proc/{pid}/io").read_text().splitlines()
        self.kernel = {name: int(count) for name, count in (line.split(":") for line in lines)}


class Measurement:
    def __init__(self, first: Reading, last: Reading) -> None:
        self.first, self.last = first, last
        self.seconds = last.at - first.at
        self.rates = {
            name: Done(
                *((now - then) / self.seconds for now, then in zip(done, before, strict=True))
            )
            for (name, done), before in zip(last.done.items(), first.done.values(), strict=True)
        }
        """As the clients counted them."""
        self.requests = sum(rate.requests for rate in self.rates.values())

    def counted(self, tenant: str, *path: str) -> float:
        """The rate of one of the server's counters for a tenant."""
        values: list[Any] = [self.first.tenants[tenant], self.last.tenants[tenant]]
        for name in path:
            values = [value[name] for value in values]
        return float(values[1] - values[0]) / self.seconds

    def total(self, counter: str) -> float:
        return sum(self.counted(tenant, counter) for tenant in self.rates)

    def kernel(self, counter: str) -> float:
        return (self.last.kernel[counter] - self.first.kernel[counter]) / self.seconds

    def vops(self, tenant: str, tiers: Iterable[str] = ("fast_vops", "slow_vops")) -> float:
        """By the device's true profile, whatever the scheduler charged."""
        return sum(self.counted(tenant, kind, tier) for tier in tiers for kind in ("gets", "puts"))

    def dominant_share(self, tenant: str) -> float:
        """The server's cost of a request, at the rate that the client counted."""
        served = sum(self.counted(tenant, kind, "requests") for kind in ("gets", "puts"))
        capacity = Capacity(DataServerSettings().request_rate, NOMINAL_BANDWIDTH)
        moved = (self.counted(tenant, way) for way in ("bytes_in", "bytes_out"))
        of_device: float = self.vops(tenant) / self.last.server["devices"][0]["capacity_vops"]
        share = max(capacity.seconds(served, *moved), of_device)
        return share * self.rates[tenant].requests / served if served else 0.0

    def busy(self) -> list[float]:
        """For each device: the time if it is emulated, and otherwise the share of its VOPs."""
        shares = []
        pairs = zip(self.first.server["devices"], self.last.server["devices"], strict=True)
        for (then, now), tier in zip(pairs, ("fast_vops", "slow_vops"), strict=False):
            if (seconds := now["emulated_busy_seconds"]) is not None:
                shares.append(min((seconds - then["emulated_busy_seconds"]) / self.seconds, 1))
            else:
                shares.append(sum(self.vops(t, [tier]) for t in self.rates) / now["capacity_vops"])
        return shares

    def bottleneck(self) -> str:
        busy = self.busy()
        names = ["device"] if len(busy) == 1 else ["fast device", "slow device"]
        loads = dict(zip(names, busy, strict=True))
        loads["server CPU"] = (self.last.server_cpu - self.first.server_cpu) / self.seconds
        loads["generator CPU"] = (self.last.own_cpu - self.first.own_cpu) / self.seconds
        emulated = self.last.server["devices"][0]["emulated_busy_seconds"] is not None
        if emulated and max(busy) >= BUSY:
            loads = dict(zip(names, busy, strict=True))
        full = [f"{name} {load:.0%}" for name, load in loads.items() if load >= BUSY]
        if self.last.server["stalls"] > self.first.server["stalls"] and not (emulated and full):
            full.append("LevelDB stalls")
        name = max(loads, key=loads.__getitem__)
        return ", ".join(full) or f"none full; {name} {loads[name]:.0%}"

    def summary(self) -> dict[str, Any]:
        rates = {name: rate._asdict() for name, rate in self.rates.items()}
        return {"rates": rates, "busy": self.busy(), "bottleneck": self.bottleneck()}
