"""More misses than the gateway's own core can serve, with hits beside them."""

from contextlib import ExitStack
from typing import NamedTuple

from microfuge.bench.load import exchanges
from microfuge.bench.load.driver import Driver
from microfuge.bench.load.exchanges import Exchange
from microfuge.bench.load.paced import Stream, offer
from microfuge.bench.scenarios.call_cost.calls import CONNECTIONS, DEADLINE, WITH_DEADLINE, Cost
from microfuge.bench.scenarios.call_cost.servers import VALUE, VALUE_BYTES, Server, redis_counts
from microfuge.bench.scenarios.harness import linux
from microfuge.core.errors import MicroFugeError

HIT_CONNECTIONS = 4
HITS_PER_SECOND = 2000
HOT_KEYS = 100
WARM_UP_SHARE = 0.25

READ = Exchange(WITH_DEADLINE, b"VA %d\r\n%b\r\n" % (VALUE_BYTES, VALUE))


class Flood(NamedTuple):
    """One run. Shares are of the reads offered."""

    capacity: float
    on_time_of_capacity: float
    hits_on_time: float
    rejected: dict[str, float]
    """By reason."""
    late: float
    """Or failed, or never answered."""
    cost_of_miss: float
    """The server's time for each read offered, over a miss's. It bounds what a rejection costs."""
    lag_p99_ms: float


def flood(
    gateway: Server, redis: Server, keys: range, miss: Cost, load: float, seconds: float
) -> Flood:
    """Offer `load` times the rate of `miss`, for `seconds` or until the keys run out."""
    capacity = miss.per_second
    hot, cold, rate = keys[:HOT_KEYS], keys[HOT_KEYS:], load * capacity
    seconds = min(seconds, len(cold) / rate / (1 + WARM_UP_SHARE))
    gateway.ask(b"flush_all\r\n", b"OK\r\n")
    with ExitStack() as stack:
        for_hits = gateway.connect(HIT_CONNECTIONS, stack)
        Driver(for_hits, *exchanges.hits(VALUE_BYTES), 1).once_each(hot)
        hits = Stream(for_hits, *READ, hot, HITS_PER_SECOND, DEADLINE)
        misses = Stream(gateway.connect(CONNECTIONS, stack), *READ, cold, rate, DEADLINE)
        cpu_before, counts = gateway.settled_cpu_seconds(), redis_counts(redis)
        offer([misses, hits], WARM_UP_SHARE * seconds, seconds)
        cpu_seconds = linux.cpu_seconds(gateway.pid) - cpu_before
    gateway.settled_cpu_seconds()
    if (found := redis_counts(redis).since(counts).keys_found) < misses.values:
        raise MicroFugeError(f"{misses.values:,} misses read only {found:,} keys in Redis")
    rejected = {
        error.removeprefix("rejected "): count / misses.offered
        for error, count in misses.errors.items()
        if error.startswith("rejected ")
    }
    return Flood(
        capacity,
        misses.on_time / seconds / capacity,
        hits.on_time / hits.offered,
        rejected,
        max(1 - misses.on_time / misses.offered - sum(rejected.values()), 0.0),
        1e6 * cpu_seconds / (1 + WARM_UP_SHARE) / misses.offered / miss.server_us,
        1000 * misses.lag(0.99),
    )
