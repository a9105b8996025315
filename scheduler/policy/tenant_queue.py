"""One tenant's tickets at one store node: their line, their latency and their admission.

Nothing that another tenant sends gets in here. Others only lower `share`, and never below what the
tenant's weight entitles it to. Calls at priority come first, and shares are of what they leave.
"""

import math

from microfuge.core.errors import Rejected
from microfuge.core.tenants import Tenant
from microfuge.scheduler.policy.admission import Admission
from microfuge.scheduler.policy.deadline_queue import DeadlineQueue
from microfuge.scheduler.policy.latency import MIN_LATENCY, LatencyModel
from microfuge.scheduler.policy.node_state import NodeState
from microfuge.scheduler.policy.ticket import Kind, State, Ticket

MAX_WAITING = 20_000
OVERTAKES_PER_SLOT = 64
CREDIT_ROUNDS = 4  # of the whole node, which a quiet tenant may use in one burst
FORGET_AFTER_SECONDS = 60.0


class TenantQueue:
    def __init__(self, tenant: Tenant, slots: NodeState, miss_target: float) -> None:
        self.tenant = tenant
        self.weight = tenant.weight
        self.line = DeadlineQueue()
        self.latency = [LatencyModel() for _ in Kind]
        self.admission = Admission(self.latency[Kind.READ], miss_target)
        self.in_flight = 0
        self.store_time = 0.0
        self.virtual_time = 0.0
        """Store time used, over weight."""
        self.asked_at = 0.0
        self.tightest = math.inf
        """The shortest budget lately that the store could have met."""

        # Set by `divide`.
        self.share = self.share_by_weight = 1.0
        self.protected = False
        self.others_mean = 0.0
        self.suspect_calls = 0

        self._slots = slots
        self._learned_at = self._changed_at = 0.0
        self._queued_since = math.inf

    @property
    def mean(self) -> float:
        return self.latency[Kind.READ].mean or self.latency[Kind.WRITE].mean

    @property
    def waiting(self) -> int:
        return len(self.line)

    def priority_load(self, now: float) -> float:
        """Return the share of the node that its calls at priority have lately taken."""
        return 0.0

    def request(self, ticket: Ticket, now: float, due_at: float, hard: bool) -> None:
        """Accept a ticket, or raise `Rejected` and leave it as it was."""
        if self.in_flight == 0 and now - self._learned_at > FORGET_AFTER_SECONDS:
            self._learned_at = now
            for model in self.latency:
                model.forget()
        self.tightest *= 1.01
        if hard:
            self._check_hope(due_at - now)
        self.tightest = min(self.tightest, due_at - now)
        self._enqueue(ticket, now, due_at, hard)

    def _enqueue(self, ticket: Ticket, now: float, due_at: float, hard: bool) -> None:
        self._rejoin_if_idle()
        work, slots = self.latency[ticket.kind].mean, self._expected_slots()
        self.admission.offered(now, work, slots, self.share, self._queued_since)
        if len(self.line) >= MAX_WAITING:
            raise Rejected("queue full")
        # Only a read that goes straight to the front may lengthen a standing queue.
        standing = hard and self.admission.is_standing(self.line.hard, slots * self.share)
        if standing and self.line.first_due_at <= due_at:
            raise Rejected("overload")
        passed, work_ahead = self._find_place(ticket, now, due_at)
        if hard:
            self._check_fit(due_at - now, now, work_ahead)
        ticket.due_at, ticket.hard, ticket.state = due_at, hard, State.WAITING
        ticket.admitted_at = now
        # One with no deadline is placed without counting the work ahead of it.
        ahead = len(self.line) * self.mean if due_at == math.inf else work_ahead
        ticket.expected = self._wait(now, ahead) + work
        self._queued_since = min(self._queued_since, now)
        self.line.add(ticket, passed)

    def share_waiting(self, ticket: Ticket, now: float, due_at: float, hard: bool) -> None:
        if due_at >= ticket.due_at and not hard:
            return
        passed, work_ahead = self._find_place(ticket, now, due_at)
        if hard:
            self._check_hope(due_at - now)
            self._check_fit(due_at - now, now, work_ahead)
        self.line.move_up(ticket, passed, due_at, hard)

    def share_granted(self, ticket: Ticket, now: float, due_at: float) -> None:
        # A young call has its usual time to go. An old one is likely stuck for as long again.
        age = now - ticket.granted_at
        self._check_hope(due_at - now + age)
        if age / 2 > due_at - now:
            raise Rejected("store too slow")

    def cancel(self, ticket: Ticket, now: float) -> None:
        self.line.remove(ticket)

    def started(self, ticket: Ticket, now: float) -> None:
        """Charge an estimate now, so that calls in flight count against the tenant."""
        ticket.charged = self.latency[ticket.kind].mean or self.others_mean or MIN_LATENCY
        self.virtual_time += ticket.charged / self.weight
        self.in_flight += 1

    def ended(self, ticket: Ticket, now: float) -> None:
        if not ticket.at_priority:
            self.virtual_time += (now - ticket.granted_at - ticket.charged) / self.weight
        self.store_time += now - ticket.granted_at
        self.in_flight -= 1

    def withdrawn(self, ticket: Ticket) -> None:
        if not ticket.at_priority:
            self.admission.withdrawn(self.latency[ticket.kind].mean, self._expected_slots())

    def learn(self, ticket: Ticket, now: float, latency: float, *, timed_out: bool) -> None:
        self._learned_at = now
        self.admission.call_ended(timed_out=timed_out)
        # What was admitted on an outdated model says nothing about the risk accepted now.
        current = ticket.admitted_at > max(self._changed_at, self._slots.resized_at)
        if ticket.hard and current and not ticket.at_priority:
            self.admission.finished(late=timed_out or now > ticket.due_at)
        model = self.latency[ticket.kind]
        blind = model.mean == 0
        if model.add(latency) or blind:
            self._changed_at = now
            self._slots.concurrency.speed_changed()

    def _rejoin_if_idle(self) -> None:
        if not self.line:
            self._queued_since = math.inf
            self.virtual_time = max(self.virtual_time, self._slots.virtual_time - self._credit())

    def _credit(self) -> float:
        return CREDIT_ROUNDS * self._slots.concurrency.limit * self.mean / self.weight

    def _expected_slots(self) -> float:
        concurrency = self._slots.concurrency
        # A short line before a limit that is about to grow is no reason to reject.
        hopeful = concurrency.likely_low and len(self.line) < concurrency.limit
        return (2 * concurrency.limit if hopeful else concurrency.limit) * self._slots.left

    def _check_hope(self, budget: float) -> None:
        if self.admission.is_hopeless(budget):
            raise Rejected("store too slow")

    def _check_fit(self, budget: float, now: float, work_ahead: float) -> None:
        wait, slots = self._wait(now, work_ahead), self._expected_slots() * self.share
        if not self.admission.fits(budget, wait, slots, first=work_ahead < MIN_LATENCY):
            raise Rejected("would be late")

    def _find_place(self, ticket: Ticket, now: float, due_at: float) -> tuple[int, float]:
        if due_at == math.inf or not self.line:
            return 0, 0.0
        slots = self._expected_slots() * self.share
        means = [model.mean for model in self.latency]
        own_work = means[ticket.kind]
        # Most tickets could wait behind the whole line, which is quicker to check.
        ample = self.admission.owed(self._wait(now, (len(self.line) + 1) * max(means)), slots)

        def can_wait(other: Ticket, work_ahead: float) -> bool:
            budget = other.due_at - now
            if budget > ample:
                return True
            return budget > self.admission.owed(self._wait(now, work_ahead + own_work), slots)

        max_overtakes = OVERTAKES_PER_SLOT * self._slots.concurrency.limit
        return self.line.find_place(ticket, due_at, means, max_overtakes, can_wait)

    def _wait(self, now: float, work_ahead: float) -> float:
        node, slots = self._slots, self._expected_slots()
        if node.has_room(protected=self.protected):
            return 0.0
        own_mean = self.latency[Kind.READ].mean
        first_free = max(own_mean, self.others_mean) / slots
        if self.protected and node.protected_in_flight:
            first_free = min(first_free, own_mean / node.protected_in_flight)
        # The longer a full store has been silent, the longer it is likely to stay so.
        first_free = max(first_free, (now - node.progress_at) / 2)
        # Once its credit is used up, other tenants' calls come between the tenant's own.
        credit = (node.virtual_time - self.virtual_time) * self.weight
        between = max(work_ahead + own_mean / 2 - max(credit, 0), 0) * (1 / self.share - 1)
        return first_free + (work_ahead + between) / slots + node.priority_work / node.left
