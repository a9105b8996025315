"""Reserved rates of calls, which are served before the shares by weight.

    tokens = min(tokens + rate * elapsed, rate * BURST_SECONDS)

A call that finds a token takes it and goes first. A dataserver serves reservations too, but the
queue forms here, in front of it, so it could not keep them alone. A tenant's tokens are shared by
all of a store's nodes, as its reservation is.
"""

from microfuge.core.tenants import Tenant
from microfuge.scheduler.policy.call_class import Kind

BURST_SECONDS = 0.25  # evens out random arrivals, yet holds other tenants up only briefly
MIN_BURST = 2  # tokens, so that none is lost while a call waits for room


class Reservations:
    def __init__(self) -> None:
        self._buckets: dict[tuple[str, Kind], tuple[float, float]] = {}

    def take(self, tenant: Tenant, kind: Kind, now: float) -> bool:
        rate = tenant.reserved_gets if kind is Kind.READ else tenant.reserved_puts
        if not rate:
            return False
        tokens, counted_at = self._buckets.get((tenant.name, kind), (1.0, now))
        tokens = min(tokens + rate * (now - counted_at), max(rate * BURST_SECONDS, MIN_BURST))
        if tokens >= 1:
            self._buckets[tenant.name, kind] = tokens - 1, now
        return tokens >= 1

    def forget(self, tenant: str) -> None:
        for kind in Kind:
            self._buckets.pop((tenant, kind), None)
