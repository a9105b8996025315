"""How one tenant's reads and writes have fared, in a gateway or a standalone scheduler."""

from collections import Counter
from collections.abc import Iterator, Mapping

from microfuge.core.metrics import Histogram, Metric, Sample
from microfuge.scheduler.local import Queues
from microfuge.scheduler.policy.ticket import Kind

# Each starts at 0, or Prometheus would not see its first rise.
REASONS = ("overload", "would be late", "store too slow", "queue full")
_FROM_STATS = {
    "tickets_waiting": (Metric.TICKETS, {"state": "waiting"}),
    "tickets_granted": (Metric.TICKETS, {"state": "granted"}),
    "remote_tickets": (Metric.TICKETS, {"state": "remote"}),
    "calls_at_priority": (Metric.PLANNED_CALLS_TOTAL, {"buckets": "within"}),
    "calls_beyond_buckets": (Metric.PLANNED_CALLS_TOTAL, {"buckets": "beyond"}),
}


class OutcomeMeter:
    def __init__(self) -> None:
        self.reads = dict.fromkeys(("on_time", "late", "failed"), 0)
        """Of those that missed the cache and were not rejected."""
        self.writes = dict.fromkeys(("done", "failed"), 0)
        self.rejections = Counter(dict.fromkeys(REASONS, 0))
        self.queue_wait = Histogram()
        self.store_latency = {kind: Histogram() for kind in Kind}

    def samples(self, tenant: str, hits: int = 0) -> Iterator[Sample]:
        totals = {"on_time": self.reads["on_time"] + hits, "rejected": self.rejections.total()}
        for outcome, count in (self.reads | totals).items():
            yield Metric.READS_TOTAL.at(count, tenant=tenant, outcome=outcome)
        for outcome, count in self.writes.items():
            yield Metric.WRITES_TOTAL.at(count, tenant=tenant, outcome=outcome)
        for reason, count in list(self.rejections.items()):
            yield Metric.REJECTIONS_TOTAL.at(count, tenant=tenant, reason=reason)
        yield Metric.QUEUE_WAIT_SECONDS.at(self.queue_wait, tenant=tenant)
        for kind, latency in self.store_latency.items():
            yield Metric.STORE_LATENCY_SECONDS.at(latency, tenant=tenant, kind=kind.name.lower())


def ticket_samples(tenant: str, stats: Mapping[str, int]) -> Iterator[Sample]:
    """Take a scheduler's `stats`."""
    for name, (metric, labels) in _FROM_STATS.items():
        if name in stats:
            yield metric.at(stats[name], tenant=tenant, **labels)


def limit_samples(queues: Queues) -> Iterator[Sample]:
    for node, queue in list(queues.items()):
        yield Metric.CONCURRENCY_LIMIT.at(queue.concurrency.limit, node=node)
