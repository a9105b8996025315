"""One tenant's part of the cache, as metrics."""

from collections.abc import Iterator

from microfuge.cache.server.tenants import CacheTenant
from microfuge.cache.storage.eviction import RANGE_COUNT
from microfuge.core.metrics import Metric, Sample

_LONGEST = RANGE_COUNT - 2
RANGE_NAMES = (
    "0-2ms",
    *(f"{2**number}-{2 ** (number + 1)}ms" for number in range(1, _LONGEST)),
    f"{2**_LONGEST}ms+",
    "none",
)


def tenant_samples(tenant: str, held: CacheTenant) -> Iterator[Sample]:
    service, table = held.service, held.service.table
    yield Metric.CONNECTIONS.at(len(held.stats.connections), tenant=tenant)
    yield Metric.CACHE_SHARE_BYTES.at(table.share_bytes, tenant=tenant)
    yield Metric.CACHE_ITEMS.at(len(table), tenant=tenant)
    yield Metric.CACHE_EVICTIONS_TOTAL.at(table.evictions, tenant=tenant)
    by_range = service.range_hits, service.range_misses, table.queues.range_bytes
    for name, hits, misses, used_bytes in zip(RANGE_NAMES, *by_range, strict=True):
        if hits or misses or used_bytes or name == "none":
            yield Metric.CACHE_HITS_TOTAL.at(hits, tenant=tenant, deadline=name)
            yield Metric.CACHE_MISSES_TOTAL.at(misses, tenant=tenant, deadline=name)
            yield Metric.CACHE_USED_BYTES.at(used_bytes, tenant=tenant, deadline=name)
