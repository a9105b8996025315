"""What a node tells the controller: where its tenants' requests fall, and what they cost."""

import random
import time
from collections import Counter, defaultdict
from collections.abc import Collection

from microfuge.dataserver.cluster.policy.demand import Space, Use
from microfuge.dataserver.cluster.state import Report, rounded
from microfuge.dataserver.server.node import Node
from microfuge.dataserver.server.tenant import TenantState

MAX_RATES = 40_000
"""In a report, which must fit in one request to etcd."""


class TrafficMeter:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._counts: dict[tuple[str, bool], Counter[int]] = defaultdict(Counter)
        self._units: dict[tuple[str, bool], float] = {}
        self._since, self._thread_seconds = time.monotonic(), time.thread_time()

    def count(self, tenant: str, partition: int, write: bool) -> None:
        """As a request arrives, so that demand shows even where it is not served."""
        self._counts[tenant, write][partition] += 1

    def take_report(self, space: Space | None = None) -> Report:
        """Of the time since the last one."""
        before, self._since = self._since, time.monotonic()
        seconds = max(self._since - before, 1e-3)
        counts, self._counts = self._counts, defaultdict(Counter)
        _thin(counts.values())
        capacity = sum(device.profile.capacity for device in self._node.devices)
        markup = self._markup(capacity)
        uses: tuple[dict[str, Use], dict[str, Use]] = {}, {}
        queued: dict[str, float] = defaultdict(float)
        for name, tenant in self._node.tenants.items():
            _, *reserved = tenant.terms
            for write, calls in ((False, tenant.reads), (True, tenant.writes)):
                if (name, write) in counts or reserved[write] or calls:
                    rates = {p: rounded(n / seconds) for p, n in counts[name, write].items()}
                    vops, units, booking = self._price(tenant, write)
                    uses[write][name] = Use(rates, *map(rounded, (vops * markup, units, booking)))
                    if calls:
                        queued[name] += rounded(len(calls) * vops * markup)
        return Report(
            capacity=capacity, reads=uses[False], writes=uses[True], queued=queued, space=space
        )

    def _price(self, tenant: TenantState, write: bool) -> tuple[float, float, float]:
        """A request's VOPs and normalised units, and the booking of one unit."""
        demand = tenant.account.demand
        units = 1 / (demand.puts if write else demand.gets).per_unit.requests
        vops, booking = self._node.provisioner.price(demand, write)
        return vops * units, units, booking

    def _markup(self, capacity: float) -> float:
        """Prices rest on `request_rate`. A node that is busier than they add up to must show it."""
        before, self._thread_seconds = self._thread_seconds, time.thread_time()
        priced = 0.0
        for name, tenant in self._node.tenants.items():
            for write, tally in ((False, tenant.account.gets), (True, tenant.account.puts)):
                if served := tally.units - self._units.get((name, write), 0):
                    self._units[name, write] = tally.units
                    priced += served * self._node.provisioner.price(tenant.account.demand, write)[0]
        return max((self._thread_seconds - before) * capacity / priced, 1) if priced else 1


def _thin(counts: Collection[Counter[int]]) -> None:
    """Keep a sample of the small counts, each standing for several, so that the sums stay true."""
    if sum(map(len, counts)) <= MAX_RATES:
        return
    least = sum(each.total() for each in counts) // MAX_RATES + 1
    for each in counts:
        for partition in [partition for partition, count in each.items() if count < least]:
            if random.randrange(least) < each.pop(partition):
                each[partition] = least
