"""Rates between two readings of a running harness."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from microfuge.bench.scenarios.dataserver.load import Done
from microfuge.core.settings.dataserver import DataServerSettings
from microfuge.dataserver.policy.dominant import NOMINAL_BANDWIDTH, Capacity

BUSY = 0.9
DEVICE_SECONDS = ("request_seconds", "background_seconds")


class Reading:
    """`stats` is what the server replied to each tenant."""

    def __init__(
        self,
        at: float,
        done: dict[str, Done],
        stats: dict[str, dict[str, Any]],
        server_cpu: float,
        own_cpu: float,
        pid: int,
    ) -> None:
        self.at, self.done = at, done
        self.tenants = {name: each["tenant"] for name, each in stats.items()}
        self.server = next(iter(stats.values()))["server"]
        self.use = {name: x["server"]["devices"][0]["emulated_use"] for name, x in stats.items()}
        """The first device's own record of each tenant, if it is emulated."""
        self.emulated = all(self.use.values())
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
        """As the server counted them, by its profile."""
        return sum(self.counted(tenant, kind, tier) for tier in tiers for kind in ("gets", "puts"))

    def device_share(self, tenant: str) -> float:
        """Its part of the device's time, as an emulated device recorded it.

        A real disk keeps no such record, so there it is the server's own count of VOPs.
        """
        if not self.last.emulated:
            return float(self.vops(tenant) / self.last.server["devices"][0]["capacity_vops"])
        then, now = self.first.use[tenant], self.last.use[tenant]
        return sum(float(now[x] - then[x]) for x in DEVICE_SECONDS) / self.seconds

    def io_share(self, tenant: str) -> float:
        """Its part of an emulated device on which all IOs cost alike, by that device's count.

        A light tenant makes so few that their random times would blur its `device_share`.
        """
        ios = self.last.use[tenant]["ios"] - self.first.use[tenant]["ios"]
        return float(ios / self.seconds / self.last.server["devices"][0]["capacity_vops"])

    def paid_ahead(self) -> float:
        """The part of the VOPs charged that was for compactions to come. Negative if behind."""
        return -self.total("owed_vops") / (sum(map(self.vops, self.rates)) or 1)

    def dominant_share(self, tenant: str) -> float:
        """On a real disk, the server's cost of a request at the rate that the client counted."""
        if self.last.emulated:  # It is slow enough to be every tenant's dominant resource.
            return self.device_share(tenant)
        served = sum(self.counted(tenant, kind, "requests") for kind in ("gets", "puts"))
        capacity = Capacity(DataServerSettings().request_rate, NOMINAL_BANDWIDTH)
        moved = (self.counted(tenant, way) for way in ("bytes_in", "bytes_out"))
        share = max(capacity.seconds(served, *moved), self.device_share(tenant))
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
        emulated = self.last.emulated
        if emulated and max(busy) >= BUSY:
            loads = dict(zip(names, busy, strict=True))
        full = [f"{name} {load:.0%}" for name, load in loads.items() if load >= BUSY]
        if self.last.server["stalls"] > self.first.server["stalls"] and not (emulated and full):
            full.append("LevelDB stalls")
        name = max(loads, key=loads.__getitem__)
        return ", ".join(full) or f"none full; {name} {loads[name]:.0%}"

    def summary(self) -> dict[str, Any]:
        rates = {name: rate._asdict() for name, rate in self.rates.items()}
        return {
            "rates": rates,
            "busy": self.busy(),
            "bottleneck": self.bottleneck(),
            "paid_ahead": self.paid_ahead(),
        }
