"""The scheduler as the pipeline sees it, whether it runs in this process or another."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Protocol

from microfuge.core.deadlines import Deadline
from microfuge.core.errors import Rejected
from microfuge.scheduler.policy.ticket import Kind, Outcome

Verdict = float | Rejected
"""The seconds until the call is expected to end, or a refusal."""
OnVerdict = Callable[[Verdict], None]


class TicketHandle(ABC):
    """One store call's ticket, for all who wait on it. Whatever happens, `release` must follow."""

    def __init__(self, node: str) -> None:
        self.node = node
        self.turn: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        """Done when the ticket is granted or `dropped`."""
        self.dropped = False

    @abstractmethod
    def add(self, deadline: Deadline, on_verdict: OnVerdict) -> None:
        """Ask on behalf of one more waiter. `on_verdict` is called once, perhaps at once.

        A read whose waiters were all rejected goes on as a spare ticket, which may be dropped. A
        rejected write is dropped.
        """

    @abstractmethod
    def release(self, outcome: Outcome = Outcome.IGNORED, latency: float | None = None) -> None:
        """End the handle in any state. Ending it again does nothing."""

    def end_wait(self, *, granted: bool) -> None:
        self.dropped = not granted
        if not self.turn.done():
            self.turn.set_result(None)


class Scheduler(Protocol):
    """One tenant's way to every node's queue."""

    def new_ticket(self, node: str, kind: Kind) -> TicketHandle: ...

    def stats(self) -> Mapping[str, int]: ...
