"""Libra's resource policy: turns reserved request rates into rates of each resource.

What is reserved must fit within every resource's floor. If it does not, all reservations are
scaled down by one factor. What is left is shared by weight, or on two devices by BAA.
"""

from collections.abc import Sequence
from typing import NamedTuple

from microfuge.core.profile import Profile
from microfuge.dataserver.policy import baa
from microfuge.dataserver.policy.demand import UNIT_BYTES, RequestCosts, RequestProfile, Tally
from microfuge.dataserver.policy.dominant import Capacity
from microfuge.dataserver.policy.fair_queue import Share

REQUEST_FLOOR = 0.15
"""The share of the request rate to count on: a request that takes a thread costs that much more."""
BANDWIDTH_FLOOR = 0.8
COMPACTED_BYTES_PER_REQUEST = 2048
"""What LevelDB's one compaction thread can be counted on to write in the time of one request."""
LEAST_SPARE = 0.01
HEADROOM = 1.02
"""Reservations are served this much faster where the floors allow. Prices are a second or two old
and compactions come in lumps, so the exact rate would fall a little short half of the time."""


class TenantQuota(NamedTuple):
    weight: float = 1.0
    reserved_gets: float = 0.0
    """Normalised requests a second."""
    reserved_puts: float = 0.0


class Need(NamedTuple):
    """Each is a rate a second."""

    requests: float
    bytes_in: float
    bytes_out: float
    fast_vops: float
    slow_vops: float
    compacted_bytes: float


class Provision(NamedTuple):
    request_scheduler: list[Share]
    devices: list[Share]
    booked: float
    """The largest share of any floor that reservations ask for. Above 1, they were scaled."""


class Provisioner:
    def __init__(self, capacity: Capacity, profiles: Sequence[Profile]) -> None:
        self.capacity = capacity
        self.profiles = profiles
        bandwidth = capacity.bandwidth * BANDWIDTH_FLOOR
        requests = capacity.requests * REQUEST_FLOOR
        compacted = capacity.requests * COMPACTED_BYTES_PER_REQUEST
        fast, slow = profiles[0].floor, profiles[-1].floor
        self._floors = Need(requests, bandwidth, bandwidth, fast, slow, compacted)

    def plan(self, tenants: Sequence[tuple[TenantQuota, RequestCosts]]) -> Provision:
        needs = [self._need(terms, demand) for terms, demand in tenants]
        totals = map(sum, zip(*needs, strict=True))
        booked = max(total / floor for total, floor in zip(totals, self._floors, strict=True))
        needs = [Need(*(rate / max(booked, 1 / HEADROOM) for rate in need)) for need in needs]
        weights = self._device_weights(tenants, needs)
        return Provision(
            [
                Share(terms.weight, self.capacity.seconds(*need[:3]))
                for (terms, _), need in zip(tenants, needs, strict=True)
            ],
            [
                Share(weight, max(need.fast_vops + need.slow_vops, self.least_vops(*need[:3])))
                for weight, need in zip(weights, needs, strict=True)
            ],
            booked,
        )

    def price(self, demand: RequestCosts, write: bool) -> tuple[float, float]:
        """A normalised request's VOPs, and the share of a floor that reserving one takes."""
        need = self._need(TenantQuota(1, not write, write), demand)
        booked = max(rate / floor for rate, floor in zip(need, self._floors, strict=True))
        return max(need.fast_vops + need.slow_vops, self.least_vops(*need[:3])), booked

    def least_vops(self, requests: float, bytes_in: float, bytes_out: float) -> float:
        """The price of work that waits its turn for a device and then finds its data in memory."""
        return self.capacity.seconds(requests, bytes_in, bytes_out) * self.profiles[0].capacity

    def cost_of(self, profile: RequestProfile, write: bool) -> Tally:
        return profile.per_unit

    def share_tiers(self, clients: Sequence[baa.Client], fast: float, slow: float) -> list[float]:
        return baa.allocate(clients, fast, slow)

    def _need(self, terms: TenantQuota, demand: RequestCosts) -> Need:
        get, put = self.cost_of(demand.gets, False), self.cost_of(demand.puts, True)
        return Need(
            terms.reserved_gets * get.requests + terms.reserved_puts * put.requests,
            terms.reserved_puts * UNIT_BYTES,
            terms.reserved_gets * UNIT_BYTES,
            terms.reserved_gets * get.fast_vops + terms.reserved_puts * put.fast_vops,
            terms.reserved_gets * get.slow_vops + terms.reserved_puts * put.slow_vops,
            terms.reserved_puts * UNIT_BYTES * demand.amplification,
        )

    def _device_weights(
        self, tenants: Sequence[tuple[TenantQuota, RequestCosts]], needs: Sequence[Need]
    ) -> list[float]:
        active = [number for number, (_, demand) in enumerate(tenants) if demand.active]
        if len(self.profiles) == 1 or not active:
            return [terms.weight for terms, _ in tenants]
        fast, slow = (profile.capacity for profile in self.profiles)
        fast = max(fast - sum(needs[number].fast_vops for number in active), fast * LEAST_SPARE)
        slow = max(slow - sum(needs[number].slow_vops for number in active), slow * LEAST_SPARE)
        clients = [baa.Client(demand.hit_ratio, terms.weight) for terms, demand in tenants]
        # A tenant that was idle starts from its fair share.
        total = sum(clients[number].weight for number in active)
        weights = [baa.alone(hit, fast, slow) * weight / total for hit, weight in clients]
        rates = self.share_tiers([clients[number] for number in active], fast, slow)
        for number, rate in zip(active, rates, strict=True):
            weights[number] = rate
        return weights
