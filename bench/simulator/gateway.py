"""A gateway's reads, event by event.

The table, the eviction weights and the ticket queue are the servers' own. Only the asyncio glue of
`microfuge/pipeline/reads.py` is restated here. The gateway's own work takes no time.
"""

import heapq
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from random import Random

from microfuge.bench.simulator.sized_table import SizedTable
from microfuge.bench.simulator.store import ModelStore
from microfuge.bench.workloads import DeadlineMix
from microfuge.cache.storage.miss_costs import MissCosts
from microfuge.cache.storage.pool import MemoryPool
from microfuge.core.errors import Rejected
from microfuge.core.limits import MISS_TARGET
from microfuge.core.settings.schema import Eviction
from microfuge.scheduler.policy.queue import TicketQueue
from microfuge.scheduler.policy.ticket import Kind, Outcome, State, Ticket

Read = tuple[bytes, float]
"""A key and its deadline."""


class Score:
    """How the reads offered in one stretch of time ended. It is final once they all have."""

    def __init__(self, mix: DeadlineMix, seconds: float) -> None:
        self.seconds = seconds
        self._mix = mix
        self._counts: dict[str, Counter[str]] = defaultdict(Counter)

    def add(self, deadline: float, ending: str) -> None:
        self._counts[self._mix.label_of(deadline)][ending] += 1

    def count(self, *endings: str, label: str | None = None) -> int:
        """Count `hit`, `on time`, `late` or `rejected` reads, or with none named, all."""
        ranges = self._counts.values() if label is None else [self._counts[label]]
        return sum(counts[ending] for counts in ranges for ending in endings or counts)

    def share(self, *endings: str, label: str | None = None) -> float:
        return self.count(*endings, label=label) / max(self.count(label=label), 1)


@dataclass(slots=True)
class _Fill:
    key: bytes
    budget: float
    ticket: Ticket = field(init=False)
    waiters: list[tuple[float, float, Score]] = field(default_factory=list)


class SimulatedGateway:
    def __init__(
        self,
        store: ModelStore,
        mix: DeadlineMix,
        *,
        cache_items: int = 0,
        eviction: Eviction = "adaptive",
        scheduled: bool = True,
        miss_target: float = MISS_TARGET,
        seed: int = 0,
    ) -> None:
        """Unscheduled, every miss goes to the store at once, as with a cache on the side."""
        self.now = 0.0
        self.queue = TicketQueue(None if scheduled else 1 << 30, miss_target)
        self._store, self._mix, self._scheduled = store, mix, scheduled
        self._table = SizedTable(MemoryPool(cache_items), eviction) if cache_items else None
        self._costs = None
        if self._table is not None and scheduled and eviction == "adaptive":
            self._costs = MissCosts(self._table.queues)
        self._random = Random(f"arrivals {seed}")
        self._fills: dict[bytes, _Fill] = {}
        self._calls: list[tuple[float, int, _Fill]] = []
        self._order = itertools.count()

    def offer(self, reads: Iterator[Read], rate: float, seconds: float) -> Score:
        """Send Poisson arrivals at `rate` a second."""
        score = Score(self._mix, seconds)
        end = self.now + seconds
        while (arrival := self.now + self._random.expovariate(rate)) < end:
            self._run_until(arrival)
            self._read(*next(reads), score)
        self._run_until(end)
        return score

    def drain(self) -> None:
        while self._calls:
            self._run_until(self._calls[0][0])

    def _read(self, key: bytes, deadline: float, score: Score) -> None:
        if self._table is not None and self._table.get(key, self.now, deadline):
            score.add(deadline, "hit")
            return
        try:
            self._join(key, deadline).waiters.append((self.now + deadline, deadline, score))
        except Rejected:
            self._count(score, deadline, "rejected")

    def _join(self, key: bytes, deadline: float) -> _Fill:
        due_at, hard = self.now + deadline, self._scheduled and deadline < math.inf
        if self._scheduled and (fill := self._fills.get(key)):
            fill.budget = min(fill.budget, deadline)
            self.queue.share(fill.ticket, self.now, due_at, hard)
            return fill
        fill = self._fills[key] = _Fill(key, deadline)
        on_turn = partial(self._on_turn, fill)
        try:
            fill.ticket = self.queue.request(self.now, Kind.READ, on_turn, due_at, hard)
        except Rejected:
            fill.ticket = self.queue.request_spare(self.now, on_turn, deadline)
            raise
        return fill

    def _on_turn(self, fill: _Fill, ticket: Ticket) -> None:
        if ticket.state is State.GRANTED:
            heapq.heappush(self._calls, (self._store.call(self.now), next(self._order), fill))
        else:
            del self._fills[fill.key]

    def _run_until(self, moment: float) -> None:
        while self._calls and self._calls[0][0] <= moment:
            self.now, _, fill = heapq.heappop(self._calls)
            self._fills.pop(fill.key, None)
            self.queue.release(fill.ticket, self.now, Outcome.ANSWERED)
            if self._table is not None:
                self._table.put(fill.key, b"", self.now, flags=1, deadline=fill.budget)
            for due_at, deadline, score in fill.waiters:
                self._count(score, deadline, "on time" if self.now <= due_at else "late")
        self.now = moment

    def _count(self, score: Score, deadline: float, ending: str) -> None:
        score.add(deadline, ending)
        if self._costs is not None:
            self._costs.record(deadline, on_time=ending == "on time")
