"""One store node's tickets, from request to release.

It reads no clock and does no I/O, so that the servers and the simulator run the same code.
A ticket that has been accepted is granted sooner or later; it is never rejected.
"""

import math
from collections.abc import Callable

from microfuge.core.limits import MISS_TARGET
from microfuge.core.tenants import DEFAULT_TENANT, Tenant
from microfuge.scheduler.policy.background import BackgroundFills
from microfuge.scheduler.policy.concurrency import AdaptiveLimit, FixedLimit
from microfuge.scheduler.policy.fairness import FairOrder, blame_others, divide
from microfuge.scheduler.policy.node_state import NodeState
from microfuge.scheduler.policy.priority import PlannedQueue, PriorityOrder
from microfuge.scheduler.policy.tenant_queue import TenantQueue
from microfuge.scheduler.policy.ticket import Kind, Outcome, State, Ticket

SPARE_PER_SLOT = 64
GRANTS_PER_SPARE = 100  # a busy store still gives rejected keys 1% of its calls
ACTIVE_SECONDS = 5.0
DIVIDE_SECONDS = 0.02
DIVIDE_SECONDS_PER_TENANT = 0.0002  # which keeps its cost near 2% however many there are
MAX_GROUPS = 8

OnTurn = Callable[[Ticket], None]


class TicketQueue:
    def __init__(self, concurrency: int | None = None, miss_target: float = MISS_TARGET) -> None:
        self.concurrency = AdaptiveLimit() if concurrency is None else FixedLimit(concurrency)
        self.tenant_queues: dict[str, TenantQueue] = {}
        self._miss_target = miss_target
        self._owners: dict[Ticket, TenantQueue] = {}
        self._slots = NodeState(self.concurrency)
        self._active: dict[TenantQueue, None] = {}
        self._order = FairOrder(self._slots)
        self._priorities: PriorityOrder | None = None
        self._spare = BackgroundFills()
        self._grants_since_spare = 0
        self._divide_at = 0.0
        self._granting = False

    @property
    def is_empty(self) -> bool:
        """With no call in flight, no ticket would be left waiting."""
        return self._slots.in_flight == 0

    def request(
        self,
        now: float,
        kind: Kind,
        on_turn: OnTurn,
        due_at: float = math.inf,
        hard: bool = False,
        tenant: Tenant = DEFAULT_TENANT,
        work: float | None = None,
    ) -> Ticket:
        """Accept a ticket or raise `Rejected`. `on_turn` may be called before this returns.

        A replayed trace knows each call's `work`, in seconds of the whole node. A planned tenant's
        buckets are then charged that, in place of what is estimated and measured.
        """
        queue = self._tenant_queue(tenant, now)
        ticket = Ticket(kind, on_turn, tenant.name, work=work)
        queue.request(ticket, now, due_at, hard)
        self._owners[ticket] = queue
        self._order.add(queue)
        self._grant(now)
        return ticket

    def request_spare(
        self, now: float, on_turn: OnTurn, budget: float, tenant: Tenant = DEFAULT_TENANT
    ) -> Ticket:
        """Queue a read that nobody waits for. It may be dropped, even at once."""
        ticket = Ticket(Kind.READ, on_turn, tenant.name, budget, state=State.SPARE)
        self._owners[ticket] = self._tenant_queue(tenant, now)
        self._spare.add(ticket, SPARE_PER_SLOT * self.concurrency.limit)
        self._grant(now)
        return ticket

    def share(self, ticket: Ticket, now: float, due_at: float, hard: bool) -> None:
        """Let another reader wait on a ticket, moving it up if need be.

        `Rejected` refuses that reader alone, and leaves the ticket as it was.
        """
        queue = self._owners.get(ticket) or self.tenant_queues[ticket.tenant]
        if ticket.state is State.SPARE:
            queue.request(ticket, now, due_at, hard)
            self._spare.remove(ticket)
            self._order.add(queue)
            self._grant(now)
        elif ticket.state is State.WAITING:
            queue.share_waiting(ticket, now, due_at, hard)
        elif hard:
            queue.share_granted(ticket, now, due_at)

    def release(
        self,
        ticket: Ticket,
        now: float,
        outcome: Outcome = Outcome.IGNORED,
        latency: float | None = None,
    ) -> None:
        """End a ticket in any state, even again. `latency` is as its holder measured it."""
        state, ticket.state = ticket.state, State.ENDED
        ticket.on_turn = _ignore  # or it and its holder would be left to the cycle collector
        if outcome is Outcome.WITHDRAWN and state is not State.ENDED and ticket.admitted_at:
            self._owners[ticket].withdrawn(ticket)
        if state is State.SPARE:
            self._spare.remove(ticket)
        elif state is State.WAITING:
            self._owners[ticket].cancel(ticket, now)
        elif state is State.GRANTED:
            held = now - ticket.granted_at
            believed = latency if latency is not None and 0 <= latency < held else held
            self._end_call(ticket, now, outcome, believed)
            self._divide_if_due(now)
            self._grant(now)
        self._owners.pop(ticket, None)

    def _tenant_queue(self, tenant: Tenant, now: float) -> TenantQueue:
        queue = self.tenant_queues.get(tenant.name)
        if queue is None:
            queue = self.tenant_queues[tenant.name] = self._new_tenant_queue(tenant)
        elif queue.tenant != tenant:
            queue = self.tenant_queues[tenant.name] = self._with_terms(queue, tenant)
        queue.asked_at = now
        self._active[queue] = None
        self._divide_if_due(now)
        return queue

    def _new_tenant_queue(self, tenant: Tenant) -> TenantQueue:
        if tenant.priority is None:
            return TenantQueue(tenant, self._slots, self._miss_target)
        order = self._priorities = self._priorities or PriorityOrder()
        return PlannedQueue(tenant, tenant.priority, order, self._slots, self._miss_target)

    def _with_terms(self, queue: TenantQueue, tenant: Tenant) -> TenantQueue:
        """After a reload. Tickets accepted under an old plan end under it, in the old queue."""
        if queue.tenant._replace(weight=tenant.weight) == tenant:
            queue.tenant, queue.weight = tenant, tenant.weight
            return queue
        queue.asked_at = -math.inf
        successor = self._new_tenant_queue(tenant)
        successor.latency, successor.admission = queue.latency, queue.admission
        successor.store_time = queue.store_time
        return successor

    def _divide_if_due(self, now: float) -> None:
        if now < self._divide_at:
            return
        self._divide_at = now + max(DIVIDE_SECONDS, DIVIDE_SECONDS_PER_TENANT * len(self._active))
        for queue in list(self._active):
            if not (queue.waiting or queue.in_flight or now - queue.asked_at < ACTIVE_SECONDS):
                del self._active[queue]
                queue.protected = False
        divide(list(self._active), self._slots, now)
        self._order.rebuild()
        self._grant(now)

    def _end_call(self, ticket: Ticket, now: float, outcome: Outcome, latency: float) -> None:
        queue, slots, limit = self._owners[ticket], self._slots, self.concurrency.limit
        queue.ended(ticket, now)
        slots.in_flight -= 1
        slots.protected_in_flight -= queue.protected
        blamed = False
        if outcome in (Outcome.ANSWERED, Outcome.TIMED_OUT):
            if not (blamed := blame_others(queue, ticket, slots, now)):
                queue.learn(ticket, now, latency, timed_out=outcome is Outcome.TIMED_OUT)
            slots.progress_at = now
        if ticket.at_priority and isinstance(queue, PlannedQueue) and not blamed:
            queue.settle(ticket, now, latency)
            self._order.add(queue)
        if outcome is Outcome.ANSWERED:
            ticket.latency, slots.answered_at = latency, now
        elif outcome is Outcome.TIMED_OUT and slots.answered_at <= ticket.granted_at:
            # While other calls are answered, the trouble is that key's or tenant's alone.
            self.concurrency.timed_out(ticket.depth)
        self.concurrency.ended(now)
        if self.concurrency.limit != limit:
            slots.resized_at = now

    def _grant(self, now: float) -> None:
        if self._granting:
            return  # called from `on_turn`; the loop below goes on
        self._granting = True
        try:
            while self._slots.has_room(protected=True) and (ticket := self._next(now)):
                self._start_call(ticket, now)
        finally:
            self._granting = False

    def _next(self, now: float) -> Ticket | None:
        if self._priorities and (ticket := self._priorities.pop(now)):
            return ticket
        slots = self._slots
        spare = self._spare.first()
        protected = spare is not None and self._owners[spare].protected
        spare_fits = spare is not None and slots.has_room(protected=protected)
        if not (spare_fits and self._grants_since_spare >= GRANTS_PER_SPARE):
            if queue := self._order.pop():
                self._grants_since_spare += 1
                return queue.line.pop()
            # Most slots stay free, for the urgent read that comes next.
            idle = slots.in_flight < (1 if slots.reserved else self.concurrency.allowed / 3)
            if not (spare_fits and (slots.protected_in_flight == 0 if protected else idle)):
                self._spare.pass_turn()
                return None
        self._grants_since_spare = 0
        return self._spare.pop()

    def _start_call(self, ticket: Ticket, now: float) -> None:
        queue, slots = self._owners[ticket], self._slots
        if slots.in_flight == 0:
            slots.progress_at = now
        slots.in_flight += 1
        slots.protected_in_flight += queue.protected
        queue.started(ticket, now)
        self._order.add(queue)
        ticket.state, ticket.granted_at, ticket.depth = State.GRANTED, now, slots.in_flight
        # Tenants' calls differ, so each is compared with its own, while each has enough of them.
        ticket.group = ticket.kind, queue if len(self._active) <= MAX_GROUPS else None
        full = not (slots.has_room(protected=False) or slots.at_ceiling)
        self.concurrency.granted(ticket, full=full)
        ticket.on_turn(ticket)


def _ignore(ticket: Ticket) -> None:
    pass
