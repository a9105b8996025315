"""The calls in flight on one store node, and whether there is room for another.

    room = the call is light
           or depth < limit
           or the call has blockers, and depth - blockers < the limit (half of a wide one)

A call is *light* if its class is far cheaper than another and asks for little of the node, and all
light calls in flight together are too little work to threaten any deadline. Such a call spends most
of its time on the way, not in the store. So it needs no place under the limit, and *depth* counts
only the other calls in flight.

A call's *blockers* are the calls in flight that are far costlier than it. If they fill the limit,
it might be late before one of them ended. So it goes in beside them. On a shared processor it is
then slowed a few times over, which a cheaper call can afford. It also passes calls that wait for a
lock or hang, since those take long too.

In a store with a fixed number of slots it would still wait, now inside the store. That shows in its
latency, and the class then gets a *ceiling*: a cap on its blockers, which is lowered until a slot
stays free for it, and raised again slowly.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

from microfuge.scheduler.policy.call_class import FAR_COSTLIER, CallClass
from microfuge.scheduler.policy.concurrency import FixedLimit
from microfuge.scheduler.policy.ticket import Ticket

LIGHT_SHARE = 0.25  # of the tightest budget at the node
LIGHT_CALLS = 8  # or as many as the limit; each needs a connection
LIGHT_LOAD = 0.5  # of the node; a class that asks for more would queue in the store by itself
PASSING_SHARE = 0.5  # of the limit; the rest is given out in order, so that none is starved
NARROW_LIMIT = 8  # up to here all of it may pass, since one costly call is then share enough
MIN_PASSING = 2  # one call in the store, and one on its way there
USUAL_WORK_SAMPLES = 64

HARM_SHARE = 0.5  # of its budget: a cheap read that loses this much to blockers is nearly late
# A stall of the whole machine also delays calls, but many at once, and seldom. So only harmed calls
# that did not overlap count, and each unharmed one takes a little of the evidence away.
HARMED_CALLS = 3
UNHARMED_CREDIT = 0.02
CEILING_CUT = 0.9  # a wide store's limit overshoots its slots by more than one
CEILING_RISE = 1.05
# Each rise may block cheap reads for one costly call, which is then a hundredth of the time.
CEILING_HOLD_CALLS = 100
CEILING_HOLD_SECONDS = (0.5, 10.0)


@dataclass(slots=True)
class _Ceiling:
    calls: float = math.inf
    set_at: float = 0.0
    evidence: float = 0.0
    harmed_at: float = -math.inf


class NodeState:
    def __init__(self, concurrency: FixedLimit) -> None:
        self.concurrency = concurrency
        self.in_flight = 0
        self.depth = 0
        self.waiting = 0
        self.work_clock = 0.0
        """The work that a call has had, if it has been in flight from the start."""
        self.usual_work = 0.0
        """The mean over calls of all classes."""
        self.mixed = False
        """Whether any class in use could block another."""
        self.review_at = 0.0
        self.answered_at = 0.0
        self.progress_at = 0.0
        """When a call last ended, or the node stopped being idle."""
        self.dropped: list[Ticket] = []
        """Tickets that will not be granted, and whose holders have yet to hear of it."""

        # Shares among tenants: see fairness.py and priority.py.
        self.kept = 0
        """Slots kept for protected tenants."""
        self.protected_in_flight = 0
        self.virtual_time = 0.0
        """Work for each unit of weight, as far as the busiest tenants have got."""
        self.priority_work = 0.0
        """The work that waits ahead of every ordinary ticket."""
        self.left = 1.0
        """The share of the node that plans and reservations have lately left for the others."""

        self._clock_at = self._light_work = self._most_light_work = 0.0
        self._busy: dict[CallClass, None] = {}
        self._ceilings: dict[CallClass, _Ceiling] = {}

    def has_room(self, call_class: CallClass, protected: bool, may_pass: bool) -> bool:
        concurrency, in_flight = self.concurrency, self.in_flight
        if in_flight == 0:
            return True
        if in_flight >= concurrency.cap:
            return False
        if may_pass and self._is_light(call_class):
            return not (self._ceilings and self._is_held_down(call_class))
        if self.depth >= (concurrency.limit if protected else self.ordinary_limit()):
            if not (may_pass and (blockers := self.blockers(call_class))):
                return False
            most = max(PASSING_SHARE * concurrency.allowed, min(concurrency.allowed, NARROW_LIMIT))
            if self.depth - blockers >= max(most, MIN_PASSING):
                return False
        return not (self._ceilings and self._is_held_down(call_class))

    def has_any_room(self) -> bool:
        return self.depth < self.concurrency.limit and self.in_flight < self.concurrency.cap

    def ordinary_limit(self) -> int:
        unused = self.kept - self.protected_in_flight
        return self.concurrency.allowed - unused if unused > 0 else self.concurrency.allowed

    def blockers(self, victim: CallClass) -> int:
        calls = 0
        for other in self._busy:
            if self.mixed and other.work >= victim.blocker_work and other is not victim:
                calls += other.in_flight
        return calls

    def until_next_end(self, now: float) -> float:
        """Return the seconds until some call in flight can be expected to end."""
        ends_a_second = 0.0
        for busy in self._busy:
            if busy.work:
                ends_a_second += busy.in_flight / busy.work
        usual = self._sharers() / ends_a_second if ends_a_second else 0.0
        # The longer a full store has been silent, the longer it is likely to stay so.
        return max(usual, (now - self.progress_at) / 2)

    def started(self, ticket: Ticket, now: float) -> None:
        own = ticket.call_class
        self._advance(now)
        if self.in_flight == 0:
            self.progress_at = now
        if own.in_flight == 0:
            own.silent_since = self.work_clock
            self._busy[own] = None
        if not ticket.at_priority and self._is_light(own):
            ticket.light_work = own.work
            self._light_work += own.work
        else:
            self.depth += 1
        self.in_flight += 1
        own.in_flight += 1
        ticket.granted_at, ticket.work_clock = now, self.work_clock
        ticket.depth, ticket.in_flight = self.depth, self.in_flight
        ticket.blockers = self.blockers(own)
        ticket.had_room = self.in_flight <= round(self.concurrency.parallelism)
        ticket.unhindered = True
        for other in self._busy:
            ticket.unhindered &= other.work < own.work or other is own

    def ended(self, ticket: Ticket, now: float) -> float:
        """Return the work that the call took."""
        own = ticket.call_class
        self._advance(now)
        self.depth -= ticket.light_work == 0
        self.in_flight -= 1
        own.in_flight -= 1
        self._light_work = self._light_work - ticket.light_work if self.in_flight else 0.0
        if own.in_flight == 0:
            del self._busy[own]
        work = self.work_clock - ticket.work_clock
        own.total_work += work
        return work

    def learn(self, ticket: Ticket, now: float, work: float) -> None:
        """Note a call that has ended in a way that says something about the store."""
        ticket.call_class.silent_since, self.progress_at = self.work_clock, now
        self.usual_work += (work - self.usual_work) / (USUAL_WORK_SAMPLES if self.usual_work else 1)

    def note_delay(
        self, victim: CallClass, delay: float, blockers: int, share: float, now: float
    ) -> bool:
        """Note what a call lost among that many blockers, and say whether fewer are now let in.

        `share` is its tenant's by weight. The rest of the node is never taken from the others.
        """
        if delay <= HARM_SHARE * victim.tightest or not blockers:
            if ceiling := self._ceilings.get(victim):
                ceiling.evidence = max(ceiling.evidence - UNHARMED_CREDIT, 0.0)
            return False
        ceiling = self._ceilings.setdefault(victim, _Ceiling(set_at=now))
        if now - delay >= ceiling.harmed_at:
            ceiling.evidence, ceiling.harmed_at = min(ceiling.evidence + 1, HARMED_CALLS), now
        least = max(math.floor((1 - share) * self.concurrency.parallelism), 1)
        if ceiling.evidence >= HARMED_CALLS:
            fewer = max(min(blockers - 1, math.floor(CEILING_CUT * blockers)), least)
            ceiling.calls, ceiling.set_at = min(ceiling.calls, fewer), now
        return blockers > least

    def review(self, now: float, classes: Collection[CallClass]) -> None:
        """`classes` are those in use."""
        costliest = max((each.work for each in classes), default=0.0)
        self.mixed = len(classes) > 1 and any(each.blocker_work <= costliest for each in classes)
        for each in classes:
            each.is_cheap = 0 < FAR_COSTLIER * each.work <= costliest and each.latency.mean > 0
        tightest = min((each.tightest for each in classes), default=0.0)
        self._most_light_work = LIGHT_SHARE * tightest
        shortest, longest = CEILING_HOLD_SECONDS
        call_seconds = costliest * self.concurrency.parallelism
        hold = min(max(CEILING_HOLD_CALLS * call_seconds, shortest), longest)
        for victim, ceiling in list(self._ceilings.items()):
            if now - ceiling.set_at > hold:
                ceiling.calls = max(ceiling.calls + 1, ceiling.calls * CEILING_RISE)
                is_loose = ceiling.calls > self.concurrency.limit and ceiling.evidence < 1
                # If the rise was a mistake, one harmed call is enough to show it.
                ceiling.set_at, ceiling.evidence = now, float(HARMED_CALLS)
                if is_loose or now - victim.asked_at > longest:
                    del self._ceilings[victim]

    def clock(self, now: float) -> float:
        self._advance(now)
        return self.work_clock

    def _sharers(self) -> float:
        """While tickets wait, the calls in flight have all of the node that is to be had."""
        return max(self.in_flight, 1.0 if self.waiting else self.concurrency.parallelism)

    def _advance(self, now: float) -> None:
        if self.in_flight:
            self.work_clock += (now - self._clock_at) / self._sharers()
        self._clock_at = now

    def _is_light(self, own: CallClass) -> bool:
        return (
            own.is_cheap
            and own.rate * own.work < LIGHT_LOAD
            and self._light_work + own.work <= self._most_light_work
            and self.in_flight - self.depth < max(self.concurrency.limit, LIGHT_CALLS)
        )

    def _is_held_down(self, own: CallClass) -> bool:
        for victim, ceiling in self._ceilings.items():
            if _could_harm(own, own.in_flight + 1, victim):
                harmful = 0
                for other in self._busy:
                    harmful += other.in_flight * _could_harm(other, other.in_flight, victim)
                if harmful >= ceiling.calls:
                    return True
        return False


def _could_harm(other: CallClass, calls: int, victim: CallClass) -> bool:
    """In whatever order the store works, calls cannot delay another by more than their work."""
    blocks = other.work >= victim.blocker_work and other is not victim
    return blocks and calls * other.work > HARM_SHARE * victim.tightest
