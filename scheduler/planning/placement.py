"""Tenants arrive at and depart from servers, by first fit or fast first fit (Zhu, 5.2.3).

Whenever a server's tenants change, all its terms are worked out again. Nobody is moved.

First fit skips only the servers that a tenant's price rules out, now or at an earlier refusal.
Fast first fit also skips those with less room than the tenant would take of an empty one. The
thesis adds up rates for that test. We add up fullness, which every method has.
"""

import math
from collections import defaultdict, deque
from collections.abc import Sequence

from microfuge.core.units import format_duration
from microfuge.scheduler.planning.model import EMPTY, Arrangement, Method, TenantDemand

REFUSALS_KEPT = 3  # for each server and goal


class Placement:
    def __init__(self, method: Method, most_servers: int | None = None, fast: bool = False) -> None:
        self.method = method
        self.servers: list[Arrangement] = []
        """A server keeps its place in the list when it is empty."""
        self.rejected: dict[str, str] = {}
        self.sizes: dict[str, float] = {}
        """How full each tenant that has arrived would make a server by itself."""
        self._most_servers = most_servers
        self._fast = fast
        self._refusals = defaultdict[tuple[int, float], deque[tuple[float, Arrangement]]](
            lambda: deque(maxlen=REFUSALS_KEPT)
        )

    @property
    def used(self) -> int:
        return sum(bool(server.tenants) for server in self.servers)

    def arrive(self, tenant: TenantDemand) -> None:
        """Put it on the first server where it fits, or note why there is none."""
        alone = self.method([tenant])
        self.sizes[tenant.name] = alone.fullness
        if not alone.fits:
            self.rejected[tenant.name] = f"even alone on a server, {_shortfall(alone, tenant)}"
            return
        can_open = self._most_servers is None or self.used < self._most_servers
        least_room = alone.fullness if self._fast and can_open else 0.0
        for number, server in enumerate(self.servers):
            room = 1 - server.fullness
            if not server.tenants or room < least_room or room < server.price(tenant):
                continue
            refusals = self._refusals[number, tenant.goal]
            if any(floor + refusal.price(tenant) > 1 for floor, refusal in refusals):
                continue
            if (tried := self.method([*server.tenants, tenant])).fits:
                self.servers[number] = tried
                return
            if floor := tried.fullness_without_last():
                refusals.appendleft((floor, tried))
        if not can_open:
            self.rejected[tenant.name] = self._why_not(tenant)
        elif EMPTY in self.servers:
            self.servers[self.servers.index(EMPTY)] = alone
        else:
            self.servers.append(alone)

    def rearrange(self, servers: list[Arrangement]) -> None:
        self.servers = servers
        self._refusals.clear()

    def keep(self, tenants: Sequence[TenantDemand]) -> list[TenantDemand]:
        """Add a server with the tenants that have not departed. Return any that no longer fit."""
        if tenants and (server := self.method(tenants)).fits:
            self.servers.append(server)
            return []
        server, displaced = EMPTY, []
        for tenant in tenants:
            if (tried := self.method([*server.tenants, tenant])).fits:
                server = tried
            else:
                displaced.append(tenant)
        self.servers.append(server)
        return displaced

    def _why_not(self, tenant: TenantDemand) -> str:
        used = [(number, each) for number, each in enumerate(self.servers) if each.tenants]
        number, server = min(used, key=lambda each: each[1].fullness + each[1].price(tenant))
        cause = _shortfall(self.method([*server.tenants, tenant]), tenant)
        return cause if len(used) == 1 else f"no server has room; on {server_name(number)}, {cause}"


def server_name(number: int) -> str:
    return f"server-{number + 1}"


def _shortfall(tried: Arrangement, newcomer: TenantDemand) -> str:
    for stage in newcomer.load.curves:
        if (load := sum(each.load.curves[stage].mean_rate for each in tried.tenants)) > 1:
            return f"the mean load on {stage.label} would be {load:.0%}"
    tenant, terms = max(tried.members(), key=lambda each: each[1].bound / each[0].goal)
    if not tenant.goal < terms.bound < math.inf:
        return f"rate limits that meet every goal would take {tried.fullness:.1%} of the server"
    whose = "its bound" if tenant.name == newcomer.name else f"with it, the bound of {tenant.name}"
    bound, goal = format_duration(terms.bound), format_duration(tenant.goal)
    return f"{whose} would be {bound}, over a goal of {goal}"
