"""What is compared. A system starts afresh for each run, and gives each class a way to read.

To add one, write a function like `_plain` and list it in `SYSTEMS`.
"""

import json
import secrets
import tempfile
from collections.abc import Awaitable, Callable, Iterable, Mapping
from contextlib import AsyncExitStack
from typing import NamedTuple

from microfuge.bench.load.targets.base import Target
from microfuge.bench.load.targets.memcached import Memcached
from microfuge.bench.scenarios.database.cases import EXPIRY_SECONDS, Case
from microfuge.bench.scenarios.database.pools import CacheAside, Pool, Pools, open_pool
from microfuge.bench.scenarios.database.shop import QueryClass
from microfuge.bench.scenarios.harness import processes
from microfuge.report.svg import BLUE, GREEN, ORANGE

PLAIN_CONNECTIONS = 10
MEMCACHED_MB = 64
"""The gateway's default. Both hold every key."""

Targets = Mapping[QueryClass, Target]


class Deployment(NamedTuple):
    """What a system starts from."""

    case: Case
    url: str
    costs: Mapping[QueryClass, float]
    """Of each class alone, in seconds. It changes when a class does."""
    stack: AsyncExitStack
    """Whatever the system enters here ends with the run."""

    async def pool(self, size: int, classes: Iterable[QueryClass]) -> Pool:
        """Open a pool whose connections have each run the classes' queries."""
        warm_ups = {
            self.case.queries[each]: self.case.argument_of(next(self.case.keys(each, "warm-up")))
            for each in classes
        }
        return await self.stack.enter_async_context(open_pool(self.url, size, warm_ups))


class System(NamedTuple):
    """One way to put an application in front of the database."""

    name: str
    label: str
    color: str
    start: Callable[[Deployment], Awaitable[Targets]]


async def _plain(deployment: Deployment) -> Targets:
    case = deployment.case
    pool = await deployment.pool(PLAIN_CONNECTIONS, case.classes)
    return await _beside_memcached(deployment, Pools(case, dict.fromkeys(case.classes, pool)))


async def _careful(deployment: Deployment) -> Targets:
    case = deployment.case
    pools = {each: await deployment.pool(each.connections, [each]) for each in case.classes}
    return await _beside_memcached(deployment, Pools(case, pools, deployment.costs))


async def _beside_memcached(deployment: Deployment, target: Target) -> Targets:
    """Where no key comes twice, a baseline is spared the look-up."""
    if deployment.case.cached:
        enter = deployment.stack.enter_async_context
        address = await enter(processes.memcached(MEMCACHED_MB))
        target = CacheAside(await enter(Memcached(address, "classic")), target)
    return dict.fromkeys(deployment.case.classes, target)


async def _gateway(deployment: Deployment) -> Targets:
    case, stack = deployment.case, deployment.stack
    tokens = {each: secrets.token_hex(16) for each in case.classes if case.protected}
    file = stack.enter_context(tempfile.NamedTemporaryFile("w", suffix=".toml"))  # noqa: SIM115
    file.write(_gateway_settings(deployment, tokens))
    file.flush()
    enter = stack.enter_async_context
    address = await enter(processes.microfuge("serve", "--config", file.name))
    if not tokens:
        return dict.fromkeys(case.classes, await enter(Memcached(address)))
    return {each: await enter(Memcached(address, token=x.encode())) for each, x in tokens.items()}


def _gateway_settings(deployment: Deployment, tokens: Mapping[QueryClass, str]) -> str:
    # A JSON string is a TOML string too.
    lines = ["[store]", f"url = {json.dumps(deployment.url)}", "[store.queries]"]
    queries = deployment.case.store_queries()
    lines += [f"{json.dumps(prefix)} = {json.dumps(sql)}" for prefix, sql in queries.items()]
    if deployment.case.cached:
        lines += ["[cache]", f'fill_ttl = "{EXPIRY_SECONDS:g}s"']
    for query_class, token in tokens.items():
        lines += [f"[tenants.{query_class.name}]", f'token = "{token}"']
    return "\n".join(lines)


SYSTEMS = {
    system.name: system
    for system in (
        System("plain", f"a plain pool of {PLAIN_CONNECTIONS}", ORANGE, _plain),
        System("careful", "careful pools", GREEN, _careful),
        System("gateway", "the gateway", BLUE, _gateway),
    )
}
