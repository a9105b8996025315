"""The scheduler inside one process: a ticket queue for each store node, on the real clock."""

import time
from collections import defaultdict

from microfuge.core.deadlines import Deadline
from microfuge.core.errors import Rejected
from microfuge.core.tenants import DEFAULT_TENANT, Tenant
from microfuge.scheduler.handle import OnVerdict, TicketHandle, Verdict
from microfuge.scheduler.policy.priority import PlannedQueue
from microfuge.scheduler.policy.queue import TicketQueue
from microfuge.scheduler.policy.ticket import Kind, Outcome, State, Ticket

Queues = dict[str, TicketQueue]
"""By store node."""


def new_queues(concurrency: int | None, miss_target: float) -> Queues:
    return defaultdict(lambda: TicketQueue(concurrency, miss_target))


class LocalHandle(TicketHandle):
    def __init__(self, node: str, kind: Kind, queue: TicketQueue, tenant: Tenant) -> None:
        super().__init__(node)
        self.ticket: Ticket | None = None
        self._kind = kind
        self._queue = queue
        self._tenant = tenant

    def add(self, deadline: Deadline, on_verdict: OnVerdict) -> None:
        on_verdict(self._verdict(time.monotonic(), deadline))

    def release(self, outcome: Outcome = Outcome.IGNORED, latency: float | None = None) -> None:
        if self.ticket is not None:
            self._queue.release(self.ticket, time.monotonic(), outcome, latency)

    def _verdict(self, now: float, deadline: Deadline) -> Verdict:
        queue, (budget, due_at, hard) = self._queue, deadline
        try:
            if self.ticket is None:
                self.ticket = queue.request(
                    now, self._kind, self._on_turn, due_at, hard, self._tenant
                )
            else:
                queue.share(self.ticket, now, due_at, hard)
        except Rejected as rejection:
            if self._kind is Kind.WRITE:
                self.end_wait(granted=False)
            elif self.ticket is None:
                # Or a key whose deadline the store cannot meet would never be cached.
                self.ticket = queue.request_spare(now, self._on_turn, budget, self._tenant)
            return Rejected(rejection.reason)  # without the traceback's frames
        return self.ticket.expected

    def _on_turn(self, ticket: Ticket) -> None:
        self.end_wait(granted=ticket.state is State.GRANTED)


class LocalScheduler:
    def __init__(self, queues: Queues, tenant: Tenant = DEFAULT_TENANT) -> None:
        self._queues = queues
        self.tenant = tenant

    def new_ticket(self, node: str, kind: Kind) -> TicketHandle:
        return LocalHandle(node, kind, self._queues[node], self.tenant)

    def stats(self) -> dict[str, int]:
        queues, name = self._queues.values(), self.tenant.name
        own = [queue.tenant_queues[name] for queue in queues if name in queue.tenant_queues]
        stats = {
            "tickets_waiting": sum(each.waiting for each in own),
            "tickets_granted": sum(each.in_flight for each in own),
            "store_time_us": round(1e6 * sum(each.store_time for each in own)),
            "store_concurrency": sum(queue.concurrency.limit for queue in queues),
        }
        if self.tenant.priority is not None:
            planned = [each for each in own if isinstance(each, PlannedQueue)]
            stats["calls_at_priority"] = sum(each.calls_at_priority for each in planned)
            stats["calls_beyond_buckets"] = sum(each.calls_beyond_buckets for each in planned)
        return stats
