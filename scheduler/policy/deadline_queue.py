"""The order in which waiting tickets are served: earliest deadline first (Singh, 4.1).

A new ticket starts at the back and moves forward, until the one ahead is due no later, has been
overtaken as often as is allowed, or cannot afford to wait.
"""

import math
from collections import OrderedDict
from collections.abc import Callable, Sequence

from microfuge.scheduler.policy.ticket import Kind, Ticket


class DeadlineQueue:
    def __init__(self) -> None:
        # A ring of links, so that a departing client's tickets each leave in constant time.
        self._end = end = Ticket(Kind.READ, lambda _: None, "")
        self._ahead: dict[Ticket, Ticket] = {end: end}
        self._behind: dict[Ticket, Ticket] = {end: end}
        self._counts = [0] * len(Kind)
        # Tickets with no deadline stand behind the ring, so each ticket that joins it overtakes
        # them all. One counter records that, and each has its value when they came.
        self._patient: OrderedDict[Ticket, int] = OrderedDict()
        self._overtakes = 0
        self.hard = 0
        """How many have a hard deadline."""

    def __len__(self) -> int:
        return len(self._ahead) - 1 + len(self._patient)

    @property
    def first(self) -> Ticket:
        ticket = self._behind[self._end]
        return next(iter(self._patient)) if ticket is self._end else ticket

    @property
    def first_due_at(self) -> float:
        return self._behind[self._end].due_at

    def find_place(
        self,
        ticket: Ticket,
        due_at: float,
        means: Sequence[float],
        max_overtakes: int,
        can_wait: Callable[[Ticket, float], bool],
    ) -> tuple[int, float]:
        """Return how many a ticket, new or waiting, would overtake, and the work left ahead of it.

        `can_wait(other, work)` says whether one with that much work ahead can be overtaken.
        """
        while self._patient:
            oldest, joined = next(iter(self._patient.items()))
            if self._overtakes - joined < max_overtakes:
                break
            self._link(self._leave_patient(oldest), self._end)

        work = sum(count * mean for count, mean in zip(self._counts, means, strict=True))
        other = self._end
        if ticket in self._ahead:
            while other is not ticket:
                other = self._ahead[other]
                work -= means[other.kind]
        passed = 0
        while (other := self._ahead[other]) is not self._end:
            ahead = work - means[other.kind]
            if other.due_at <= due_at or other.overtaken >= max_overtakes:
                break
            if other.hard and not can_wait(other, ahead):
                break
            passed, work = passed + 1, ahead
        return passed, max(work, 0.0)

    def add(self, ticket: Ticket, passed: int) -> None:
        if ticket.due_at == math.inf:
            self._patient[ticket] = self._overtakes
        else:
            self._overtakes += 1
            self._link(ticket, self._end, passed)

    def add_first(self, ticket: Ticket) -> None:
        self._link(ticket, self._behind[self._end])

    def move_up(self, ticket: Ticket, passed: int, due_at: float, hard: bool) -> None:
        if ticket in self._patient:
            ticket.due_at, ticket.hard = due_at, hard
            self.add(self._leave_patient(ticket), passed)
            return
        behind = self._behind[ticket]
        self.remove(ticket)
        ticket.due_at, ticket.hard = min(due_at, ticket.due_at), hard or ticket.hard
        self._link(ticket, behind, passed)

    def pop(self) -> Ticket:
        self.remove(ticket := self.first)
        return ticket

    def remove(self, ticket: Ticket) -> None:
        if self._patient.pop(ticket, None) is None:
            ahead, behind = self._ahead.pop(ticket), self._behind.pop(ticket)
            self._behind[ahead], self._ahead[behind] = behind, ahead
            self._counts[ticket.kind] -= 1
            self.hard -= ticket.hard

    def _leave_patient(self, ticket: Ticket) -> Ticket:
        ticket.overtaken = self._overtakes - self._patient.pop(ticket)
        return ticket

    def _link(self, ticket: Ticket, behind: Ticket, passed: int = 0) -> None:
        """Put a ticket ahead of `behind`, and of `passed` more."""
        for _ in range(passed):
            behind = self._ahead[behind]
            behind.overtaken += 1
        ahead = self._ahead[behind]
        self._ahead[ticket], self._behind[ticket] = ahead, behind
        self._behind[ahead] = self._ahead[behind] = ticket
        self._counts[ticket.kind] += 1
        self.hard += ticket.hard
