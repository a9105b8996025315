"""Empties servers after first fit, for tenants that are not yet anywhere and so are free to move.

It is a guided ejection search (Nagata and Bräysy, 2009). One server's tenants go into a pool. Each
joins another server, if need be in place of one or two others, who go into the pool in turn. A
tenant that has often been hard to place is the last to be put out.
"""

import contextlib
import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from random import Random

from microfuge.scheduler.planning.model import Arrangement, TenantDemand
from microfuge.scheduler.planning.placement import Placement

MAX_TENANTS_FOR_PAIRS = 16


class _OutOfTries(Exception):
    pass


def repack(
    placement: Placement, tries: int, on_try: Callable[[int], None] = lambda _: None
) -> None:
    """Leave the fewest servers found in so many calls of the method. The result is repeatable."""
    search = _Search(placement, tries, on_try)
    with contextlib.suppress(_OutOfTries):
        while len(placement.servers) > 1:
            placement.rearrange(search.without_one(placement.servers))


class _Search:
    def __init__(self, placement: Placement, tries: int, on_try: Callable[[int], None]) -> None:
        self._method, self._tries, self._on_try = placement.method, tries, on_try
        self._sizes = placement.sizes
        self._known: dict[frozenset[str], Arrangement | None] = {}
        self._prices: dict[Arrangement, dict[str, float]] = {}
        self._random = Random(0)

    def without_one(self, servers: Sequence[Arrangement]) -> list[Arrangement]:
        lightest = min(servers, key=lambda server: server.fullness)
        rest = [server for server in servers if server is not lightest]
        pool, failures = list(lightest.tenants), Counter[str]()
        # Moves among known arrangements cost no tries, and must end too.
        for _ in range(self._tries):
            tenant = pool.pop()
            for number, out in self._moves(rest, tenant, failures):
                staying = [each for each in rest[number].tenants if each not in out]
                if found := self._fitting([*staying, tenant]):
                    rest[number] = found
                    pool.extend(out)
                    failures[tenant.name] += bool(out)
                    break
            else:
                failures[tenant.name] += 1
                pool.insert(0, tenant)
            if not pool:
                return rest
        raise _OutOfTries

    def _moves(
        self, servers: Sequence[Arrangement], tenant: TenantDemand, failures: Counter[str]
    ) -> Iterator[tuple[int, tuple[TenantDemand, ...]]]:
        """Yield a server and who would leave it, the cheapest first."""
        moves = []
        for number, server in enumerate(servers):
            excess = server.fullness + server.price(tenant) - 1
            if server not in self._prices:
                self._prices[server] = {each.name: server.price(each) for each in server.tenants}
            prices = self._prices[server]
            most = 2 if len(server.tenants) <= MAX_TENANTS_FOR_PAIRS else 1
            for count in range(most + 1):
                for out in itertools.combinations(server.tenants, count):
                    if excess <= sum(prices[each.name] for each in out):
                        cost = sum(failures[each.name] + self._sizes[each.name] for each in out)
                        moves.append((cost, self._random.random(), number, out))
        moves.sort(key=lambda move: move[:2])
        return (move[2:] for move in moves)

    def _fitting(self, tenants: Sequence[TenantDemand]) -> Arrangement | None:
        key = frozenset(tenant.name for tenant in tenants)
        if key not in self._known:
            if len(self._known) >= self._tries:
                raise _OutOfTries
            self._on_try(len(self._known))
            tried = self._method(tenants)
            self._known[key] = tried if tried.fits else None
        return self._known[key]
