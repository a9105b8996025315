"""Reads that nobody waits for: the background fills of rejected keys (Singh, 4.3)."""

from bisect import insort
from collections import OrderedDict

from microfuge.scheduler.policy.ticket import State, Ticket


class BackgroundFills:
    """Tenants take turns, each with its most urgent first. `due_at` holds the refused budget."""

    def __init__(self) -> None:
        self._by_tenant: OrderedDict[str, list[Ticket]] = OrderedDict()

    def add(self, ticket: Ticket, most: int) -> None:
        """Past `most`, the tenant's most patient ticket is dropped, which may be this one."""
        tickets = self._by_tenant.setdefault(ticket.tenant, [])
        insort(tickets, ticket, key=lambda spare: spare.due_at)
        if len(tickets) > most:
            dropped = tickets.pop()
            dropped.state = State.ENDED
            dropped.on_turn(dropped)

    def first(self) -> Ticket | None:
        return next(iter(self._by_tenant.values()))[0] if self._by_tenant else None

    def pass_turn(self) -> None:
        if self._by_tenant:
            self._by_tenant.move_to_end(next(iter(self._by_tenant)))

    def pop(self) -> Ticket | None:
        if ticket := self.first():
            self.pass_turn()
            self.remove(ticket)
        return ticket

    def remove(self, ticket: Ticket) -> None:
        tickets = self._by_tenant[ticket.tenant]
        tickets.remove(ticket)
        if not tickets:
            del self._by_tenant[ticket.tenant]
