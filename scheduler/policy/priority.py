"""Strict priority for planned tenants, while they are within their buckets (Zhu, 2.2).

A ticket that fits its tenant's buckets as it arrives goes ahead of all ordinary tickets: by
priority, and then in order of arrival. It can still wait for one call to end, whoever made it.
One that does not fit is an ordinary ticket, until the buckets have room for it.

Work is in seconds of the whole node: a call's latency over the calls allowed in flight. The thesis
takes it from a device profile. A read's size is unknown until it is answered, so we charge the
tenant's mean for that kind of call, and settle with what was measured. If that overfills a bucket,
the tenant's newest tickets lose their priority, so a run of large calls gains nothing by surprise.
"""

import math
from collections import OrderedDict

from microfuge.core.errors import Rejected
from microfuge.core.tenants import Tenant
from microfuge.scheduler.policy.admission import EVEN_ODDS
from microfuge.scheduler.policy.buckets import Buckets
from microfuge.scheduler.policy.latency import MIN_LATENCY
from microfuge.scheduler.policy.node_state import NodeState
from microfuge.scheduler.policy.tenant_queue import MAX_WAITING, TenantQueue
from microfuge.scheduler.policy.ticket import Kind, State, Ticket

LOAD_ROUNDS = 32
PROMOTERS_PER_GRANT = 8  # so that a grant's cost does not grow with the tenants


class PriorityOrder:
    """A node's tickets that have priority."""

    def __init__(self) -> None:
        self._levels: dict[int, OrderedDict[Ticket, PlannedQueue]] = {}
        self._beyond: OrderedDict[PlannedQueue, None] = OrderedDict()

    def add(self, ticket: Ticket, queue: "PlannedQueue") -> None:
        self._levels.setdefault(queue.priority, OrderedDict())[ticket] = queue

    def remove(self, ticket: Ticket, queue: "PlannedQueue") -> None:
        del self._levels[queue.priority][ticket]
        if not self._levels[queue.priority]:
            del self._levels[queue.priority]

    def watch(self, queue: "PlannedQueue") -> None:
        """Note a queue with ordinary tickets, for which its buckets may have room later."""
        self._beyond[queue] = None

    def pop(self, now: float) -> Ticket | None:
        for _ in range(min(len(self._beyond), PROMOTERS_PER_GRANT)):
            queue, _ = self._beyond.popitem(last=False)
            queue.promote(now)
            if queue.line:
                self.watch(queue)
        if not self._levels:
            return None
        ticket, queue = next(iter(self._levels[min(self._levels)].items()))
        queue.leave_priority(ticket)
        return ticket


class PlannedQueue(TenantQueue):
    """Its tickets wait in `PriorityOrder` if they have priority, and like any others if not.

    Calls made at priority do not count against its weight's share of the time that is left.
    """

    def __init__(
        self,
        tenant: Tenant,
        priority: int,
        order: PriorityOrder,
        slots: NodeState,
        miss_target: float,
    ) -> None:
        super().__init__(tenant, slots, miss_target)
        self.priority = priority
        self.calls_at_priority = self.calls_beyond_buckets = 0
        self._buckets = Buckets(tenant.buckets)
        self._order = order
        self._at_priority: OrderedDict[Ticket, None] = OrderedDict()
        self._priority_work = 0.0
        self._load = self._load_noted_at = 0.0
        self._load_period = MIN_LATENCY

    @property
    def waiting(self) -> int:
        return len(self.line) + len(self._at_priority)

    def priority_load(self, now: float) -> float:
        return self._load * math.exp((self._load_noted_at - now) / self._load_period)

    def _enqueue(self, ticket: Ticket, now: float, due_at: float, hard: bool) -> None:
        self.promote(now)
        work = self._work(ticket)
        if work > self._buckets.room(now) or self.waiting >= MAX_WAITING:
            super()._enqueue(ticket, now, due_at, hard)
            self._order.watch(self)
            return
        slots, latency = self._slots, self.latency[ticket.kind].mean
        if hard:
            self._check_alone(ticket, due_at - now)
        ticket.due_at, ticket.hard, ticket.state = due_at, hard, State.WAITING
        ticket.admitted_at = now
        wait = 0.0 if slots.has_room(protected=True) else slots.priority_work + work
        ticket.expected = wait + latency
        self._give_priority(ticket, work, now)

    def share_waiting(self, ticket: Ticket, now: float, due_at: float, hard: bool) -> None:
        if ticket not in self._at_priority:
            super().share_waiting(ticket, now, due_at, hard)
            return
        if hard:
            self._check_hope(due_at - now)
        ticket.due_at, ticket.hard = min(due_at, ticket.due_at), hard or ticket.hard

    def cancel(self, ticket: Ticket, now: float) -> None:
        if ticket in self._at_priority:
            self._refund(ticket, now)
        else:
            super().cancel(ticket, now)

    def started(self, ticket: Ticket, now: float) -> None:
        if not ticket.at_priority:
            self.calls_beyond_buckets += 1
            super().started(ticket, now)
            return
        self.calls_at_priority += 1
        self.in_flight += 1
        load, latency = self.priority_load(now), ticket.charged * self._slots.concurrency.limit
        self._load_period = LOAD_ROUNDS * max(self.mean, latency, MIN_LATENCY)
        self._load, self._load_noted_at = load + ticket.charged / self._load_period, now

    def settle(self, ticket: Ticket, now: float, latency: float) -> None:
        if ticket.work is not None:
            return
        self._buckets.add(latency / self._slots.concurrency.limit - ticket.charged, now)
        while self._at_priority and self._buckets.room(now) < 0:
            newest = next(reversed(self._at_priority))
            self._refund(newest, now)
            self._rejoin_if_idle()
            self.line.add_first(newest)
            self._order.watch(self)
        self._buckets.limit_debt()

    def promote(self, now: float) -> None:
        while self.line and (work := self._work(self.line.first)) <= self._buckets.room(now):
            self._give_priority(self.line.pop(), work, now)

    def leave_priority(self, ticket: Ticket) -> None:
        del self._at_priority[ticket]
        self._priority_work -= ticket.charged
        self._slots.priority_work -= ticket.charged
        self._order.remove(ticket, self)

    def _give_priority(self, ticket: Ticket, work: float, now: float) -> None:
        ticket.at_priority, ticket.charged = True, work
        self._buckets.add(work, now)
        self._at_priority[ticket] = None
        self._priority_work += work
        self._slots.priority_work += work
        self._order.add(ticket, self)

    def _refund(self, ticket: Ticket, now: float) -> None:
        self.leave_priority(ticket)
        self._buckets.add(-ticket.charged, now)
        ticket.at_priority = False

    def _work(self, ticket: Ticket) -> float:
        if ticket.work is not None:
            return ticket.work
        return (self.latency[ticket.kind].mean or self.mean) / self._slots.concurrency.limit

    def _check_alone(self, ticket: Ticket, budget: float) -> None:
        """Refuse only what would likely be late even if the tenant had the node to itself."""
        own = self.latency[Kind.READ].quantile(EVEN_ODDS) if ticket.work is None else ticket.work
        if budget < self._priority_work + own:
            raise Rejected("would be late")
