"""Refresh ahead: a copy that is being read is fetched again before `fill_ttl` ends it.

The table reports the first hit in the second half of a copy's life, so a copy that nobody reads
costs nothing. Two tries follow, in the time that is left:

1. At a random moment, so that keys which were filled together drift apart. This read waits behind
   every read that has a deadline, and so takes only spare capacity.
2. Near the end, if the first has not got through and the copy is still being read. This one is due
   when the copy ends, and competes with the others, as the miss that it prevents would have.
"""

import asyncio
import heapq
import random
import time
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from microfuge.core.deadlines import Deadline
from microfuge.pipeline.reads import Reads
from microfuge.pipeline.waiters import Answer, Waiter
from microfuge.scheduler.policy.classifier import Classifier

if TYPE_CHECKING:
    from microfuge.cache.storage.table import Table

LAST_PART = 0.5  # of a copy's life, in which a hit has it renewed
# The rest are shares of the time from that hit to the copy's end.
FIRST_TRY_BY = 0.7
SECOND_TRY_AT = 0.8

MAX_PLANNED = 65_536  # about 15 MB. Past it, the hottest copies are the first to get a free place
MAX_SPARE_READS = 256  # under way; more would only wait, since the store has no room for these
MAX_READS = 1024
TURN_TRIES = 64  # in one turn of the event loop


class _Try(NamedTuple):
    at: float
    key: bytes
    ends_at: float
    budget: float
    hit_at: float
    is_last: bool


class Renewals:
    """One tenant's."""

    def __init__(
        self, table: "Table", reads: Reads, classifier: Classifier, fill_ttl: float
    ) -> None:
        self.counters = {"renewals": 0}
        self._table = table
        self._reads = reads
        self._classifier = classifier
        self._window = table.renew_within = LAST_PART * fill_ttl
        self._planned: list[_Try] = []
        self._reading: dict[_Try, Waiter] = {}
        self._timer: asyncio.TimerHandle | None = None
        table.on_ending = self._plan

    def close(self) -> None:
        """Start no more, and give up those that wait."""
        self._table.renew_within, self._table.on_ending = 0, None
        self._planned.clear()
        self._set_timer()
        while self._reading:
            self._reading.popitem()[1].cancel()

    def _plan(self, key: bytes, ends_at: float, budget: float) -> None:
        now = time.monotonic()
        at = now + random.uniform(0, FIRST_TRY_BY) * (ends_at - now)
        heapq.heappush(self._planned, first := _Try(at, key, ends_at, budget, now, is_last=False))
        if len(self._planned) >= MAX_PLANNED:
            self._table.renew_within = 0
        if self._planned[0] is first:
            self._set_timer()

    def _set_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._planned:
            delay = self._planned[0].at - time.monotonic()
            self._timer = asyncio.get_running_loop().call_later(delay, self._start_due)

    def _start_due(self) -> None:
        now = time.monotonic()
        for _ in range(TURN_TRIES):
            if not self._planned or self._planned[0].at > now:
                break
            self._start(heapq.heappop(self._planned), now)
        if len(self._planned) < MAX_PLANNED:
            self._table.renew_within = self._window
        self._set_timer()

    def _start(self, due: _Try, now: float) -> None:
        _, ends_at, used_second = self._table.describe(due.key, now) or (0, None, 0)
        if ends_at != due.ends_at:
            return  # It has been renewed, written or dropped.
        if not due.is_last:
            at = due.hit_at + SECOND_TRY_AT * (due.ends_at - due.hit_at)
            heapq.heappush(self._planned, due._replace(at=at, is_last=True))
            if len(self._reading) < MAX_SPARE_READS:
                self._fetch(due, Deadline(due.budget), now)
        elif used_second >= int((due.hit_at + due.at) / 2) and len(self._reading) < MAX_READS:
            self._fetch(due, Deadline(due.budget, due.ends_at), now)

    def _fetch(self, due: _Try, deadline: Deadline, now: float) -> None:
        class_name = self._classifier.classify(due.key, due.budget, now)
        waiter = Waiter(due.key, deadline, partial(self._ended, due), class_name)
        self._reading[due] = waiter
        self.counters["renewals"] += 1
        self._reads.fetch(waiter, due.ends_at - now)

    def _ended(self, due: _Try, answer: Answer) -> None:
        """The read has filled the cache by itself. After a failure, the copy runs its course."""
        self._reading.pop(due, None)
