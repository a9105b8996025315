"""What the speed scenario runs, and which runs it compares."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

CONNECTIONS = 50
DEPTH = 16


class Arm(NamedTuple):
    """One server under one load."""

    system: Literal["cache", "gateway", "memcached"] = "cache"
    writes: bool = False
    value_bytes: int = 100
    connections: int = CONNECTIONS
    depth: int = 1
    items: int = 10_000
    tenants: int = 0
    """How many log in by token. They divide the connections and the items."""


class Case(NamedTuple):
    arms: dict[str, Arm]
    pairs: list[tuple[str, str]]
    """The arms to compare, each with the one that it is divided by."""


def _beside_memcached(arm: Arm) -> Case:
    arms = {"cache": arm, "memcached": arm._replace(system="memcached")}
    pairs = [("cache", "memcached")]
    if not arm.writes:
        arms["gateway"] = arm._replace(system="gateway")
        pairs.append(("gateway", "cache"))
    return Case(arms, pairs)


def _beside_base(base: Arm, grown: Arm) -> Case:
    arms, pairs = {"cache": grown, "cache base": base}, [("cache", "cache base")]
    if not grown.tenants:
        arms["memcached"] = grown._replace(system="memcached")
        arms["memcached base"] = base._replace(system="memcached")
        pairs += [("memcached", "memcached base"), ("cache", "memcached")]
    return Case(arms, pairs)


def _cases() -> Iterator[tuple[str, Case]]:
    paces = {"single": Arm(connections=1), "many": Arm(), "pipelined": Arm(depth=DEPTH)}
    for kind in ("hit", "set"):
        for size, value_bytes in (("100b", 100), ("1kb", 1024)):
            for pace, arm in paces.items():
                own = arm._replace(writes=kind == "set", value_bytes=value_bytes)
                yield f"{kind}-{size}-{pace}", _beside_memcached(own)
    for pace in ("many", "pipelined"):
        base = paces[pace]._replace(items=100_000)
        yield f"items-{pace}", _beside_base(base, base._replace(items=1_000_000))
    yield "connections", _beside_base(Arm(), Arm(connections=5000))
    base = Arm(connections=1000, tenants=1)
    yield "tenants", _beside_base(base, base._replace(tenants=1000))


CASES = dict(_cases())
