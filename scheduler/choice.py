"""Two tickets for one read, of which the better is kept (Singh, 5.1; Mitzenmacher's two choices).

The better is the one expected to end sooner, so a slow replica loses even when it is idle.
"""

import math
import random
from collections.abc import Sequence
from functools import partial

from microfuge.core.deadlines import Deadline
from microfuge.core.errors import Rejected
from microfuge.scheduler.handle import OnVerdict, PagePart, Scheduler, TicketHandle, Verdict
from microfuge.scheduler.policy.classifier import UNCLASSED, ClassName
from microfuge.scheduler.policy.ticket import Kind, Outcome


def read_ticket(
    scheduler: Scheduler, nodes: Sequence[str], name: ClassName = UNCLASSED
) -> TicketHandle:
    if len(nodes) == 1:
        return scheduler.new_ticket(nodes[0], Kind.READ, name)
    return _Choice(
        [scheduler.new_ticket(node, Kind.READ, name) for node in random.sample(nodes, 2)]
    )


class _Choice(TicketHandle):
    def __init__(self, rivals: list[TicketHandle]) -> None:
        super().__init__(rivals[0].node)
        self._rivals = rivals
        self._verdicts: dict[TicketHandle, Verdict] = {}
        self._waiters: list[tuple[Deadline, OnVerdict]] = []
        self._chosen: TicketHandle | None = None

    def add(self, deadline: Deadline, on_verdict: OnVerdict, page: PagePart | None = None) -> None:
        if self._chosen is not None:
            self._chosen.add(deadline, on_verdict, page)
            return
        self._waiters.append((deadline, on_verdict))
        if len(self._waiters) == 1:
            for rival in self._rivals:
                rival.add(deadline, partial(self._heard, rival), page)

    def release(self, outcome: Outcome = Outcome.IGNORED, seconds: float | None = None) -> None:
        for rival in self._rivals:
            rival.release(outcome, seconds)
            rival.when_turn(None)  # or the two would be a cycle

    def _heard(self, rival: TicketHandle, verdict: Verdict) -> None:
        self._verdicts[rival] = verdict
        if len(self._verdicts) < len(self._rivals):
            return
        chosen, other = sorted(self._rivals, key=self._ends_in)
        other.release(Outcome.WITHDRAWN)
        self._chosen, self.node = chosen, chosen.node
        (_, first), *later = self._waiters
        self._waiters.clear()
        first(self._verdicts[chosen])
        for deadline, on_verdict in later:
            chosen.add(deadline, on_verdict)
        chosen.when_turn(self._pass_on_turn)

    def _pass_on_turn(self) -> None:
        self.end_wait(granted=self._chosen is not None and not self._chosen.dropped)

    def _ends_in(self, rival: TicketHandle) -> float:
        verdict = self._verdicts[rival]
        return math.inf if isinstance(verdict, Rejected) else verdict
