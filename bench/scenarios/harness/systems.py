"""The systems that scenarios compare. All get the same memory, store driver and requests."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple

from microfuge.bench.load.targets.base import Target
from microfuge.bench.load.targets.caches import CacheAside, LocalLRU
from microfuge.bench.load.targets.memcached import Memcached
from microfuge.bench.load.targets.store import CarefulStore, PooledStore
from microfuge.bench.scenarios.harness import processes
from microfuge.bench.simulator.store import StoreModel
from microfuge.bench.workloads import Workload
from microfuge.core.units import Address
from microfuge.report.svg import BLUE, GREEN, GREY, ORANGE, RED, SKY

# Far above the store's slots, so that the pool neither holds the store back nor reorders its queue.
POOL = 64
RECORDS_PER_MB = 3000
# A record with its key and a cache's bookkeeping.
ITEM_BYTES = 1100
NO_SERVER = Address("", 0)


@dataclass(frozen=True)
class Setup:
    """What the systems in one comparison have in common."""

    memory_mb: int = 4
    model: StoreModel | None = StoreModel()  # noqa: RUF009 - a tuple
    """None is real Redis."""
    limit: int | None = None
    """Overrides the careful baseline's own choice."""
    seed: int = 1

    @property
    def workload(self) -> Workload:
        """YCSB C, on three times as much data as the cache holds."""
        return Workload(records=RECORDS_PER_MB * self.memory_mb, distribution="zipfian")


Connect = Callable[[], Target]


class System(NamedTuple):
    name: str
    label: str
    color: str
    start: Callable[[Setup, str], processes.Server]
    """Starts its server, if it has one, for a store URL."""
    wire: Callable[[Setup, str, Address], Connect]
    """Says how an application reaches it."""
    needs: str | None = None


def _no_server(setup: Setup, url: str) -> processes.Server:
    return nullcontext(NO_SERVER)


def _memcached(setup: Setup, url: str) -> processes.Server:
    return processes.memcached(setup.memory_mb)


def _cache(setup: Setup, url: str) -> processes.Server:
    return processes.microfuge("cache", "--memory", f"{setup.memory_mb}MB")


def _gateway(setup: Setup, url: str) -> processes.Server:
    return processes.microfuge("serve", "--memory", f"{setup.memory_mb}MB", "--store", url)


def _direct(setup: Setup, url: str, address: Address) -> Connect:
    return lambda: PooledStore(url, _pool(setup))


def _aside(setup: Setup, url: str, address: Address) -> Connect:
    return lambda: CacheAside(Memcached(address), PooledStore(url, _pool(setup)))


def _careful(setup: Setup, url: str, address: Address) -> Connect:
    slots, mean, _ = setup.model or (POOL, 0.0, 0.0)
    return lambda: CacheAside(Memcached(address), CarefulStore(url, slots, mean, setup.limit))


def _local_lru(setup: Setup, url: str, address: Address) -> Connect:
    cache = LocalLRU((setup.memory_mb << 20) // ITEM_BYTES)
    return lambda: CacheAside(cache, PooledStore(url, _pool(setup)))


def _best_effort(setup: Setup, url: str, address: Address) -> Connect:
    return lambda: Memcached(address, "best-effort")


def _hard(setup: Setup, url: str, address: Address) -> Connect:
    return lambda: Memcached(address, "hard")


def _pool(setup: Setup) -> int:
    return max(POOL, 2 * setup.model.slots) if setup.model else POOL


SYSTEMS = {
    system.name: system
    for system in (
        System("store", "store alone", GREY, _no_server, _direct),
        System("memcached", "memcached", RED, _memcached, _aside, needs="memcached"),
        System("careful", "memcached, tuned limit", ORANGE, _memcached, _careful, "memcached"),
        System("cache", "MicroFuge cache", GREEN, _cache, _aside),
        System("scheduling", "MicroFuge scheduling", SKY, _gateway, _best_effort),
        System("admission", "MicroFuge admission", BLUE, _gateway, _hard),
    )
}
PLAIN_LRU = System("lru", "LRU, first come", RED, _no_server, _local_lru)
