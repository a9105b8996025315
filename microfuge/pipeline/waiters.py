"""Reads that wait for the store, alone or as the keys of one multi-get."""

import asyncio
import math
from collections import Counter
from collections.abc import Callable, Sequence

from microfuge.core.deadlines import Deadline
from microfuge.core.errors import Rejected, StoreError
from microfuge.pipeline.cache import Entry
from microfuge.pipeline.timeouts import Batch
from microfuge.scheduler.handle import PagePart, Verdict
from microfuge.scheduler.policy.classifier import UNCLASSED, ClassName

Answer = Entry | Exception | None
"""None is an absent key."""


class Waiter:
    """One read that has missed the cache. `on_answer` is called once, unless it is cancelled."""

    lease: int | None = 0
    accepted = False
    refusals = 0
    """How often the store has said that it is too busy for this read."""
    page: "list[Waiter] | None" = None
    """The reads of its multi-get, which are of no use without this one."""
    on_leave: "Callable[[Waiter, bool], None] | None" = None
    """Told when it stops waiting, and whether that is because nobody wants the answer."""
    timeouts: Batch | None = None

    def __init__(
        self,
        key: bytes,
        deadline: Deadline,
        on_answer: Callable[[Answer], None],
        class_name: ClassName = UNCLASSED,
        batch: int = 0,
    ) -> None:
        """The reads of one multi-get share a `batch`, and are admitted or rejected together."""
        self.key = key
        self.deadline = deadline
        self.class_name = class_name
        self.batch = batch
        self.is_waiting = True
        self._on_answer = on_answer

    def hear(self, verdict: Verdict) -> None:
        if not isinstance(verdict, Rejected):
            self.accepted = True
            return
        # Not at once: the scheduler is in the middle of its work, and so may the asker be.
        soon, page = asyncio.get_running_loop().call_soon, self.page
        if self.is_waiting:
            self.is_waiting = False
            soon(self._end, verdict)
        while page:
            if (other := page.pop()).is_waiting:
                other.is_waiting = False
                soon(other._end, verdict)

    def finish(self, answer: Answer) -> None:
        if self.is_waiting:
            self._end(answer)

    def cancel(self) -> None:
        self._on_answer = _ignore
        self._leave(given_up=True)

    def time_out(self) -> None:
        self._leave(given_up=True)
        self._end(StoreError("the store timed out"))

    def _end(self, answer: Answer) -> None:
        on_answer, self._on_answer = self._on_answer, _ignore
        self._leave(given_up=False)
        on_answer(answer)

    def _leave(self, *, given_up: bool) -> None:
        on_leave, timeouts = self.on_leave, self.timeouts
        # Nothing may lead back here, or every read would be left to the cycle collector.
        self.is_waiting, self.page, self.on_leave, self.timeouts = False, None, None, None
        if timeouts:
            timeouts.pop(self, None)
        if on_leave:
            on_leave(self, given_up)


def _ignore(answer: Answer) -> None:
    pass


class PageCollector:
    """Gathers a multi-get's misses for one turn of the event loop, and then asks for them all."""

    def __init__(
        self,
        nodes_of: Callable[[bytes], Sequence[str]],
        ask: Callable[[Waiter, PagePart | None], None],
    ) -> None:
        self._nodes_of = nodes_of
        self._ask = ask
        self._gathered: dict[int, list[Waiter]] = {}
        self._number = 0

    def add(self, waiter: Waiter) -> None:
        if waiter.batch not in self._gathered:
            self._gathered[waiter.batch] = []
            asyncio.get_running_loop().call_soon(self._ask_all, waiter.batch)
        self._gathered[waiter.batch].append(waiter)

    def _ask_all(self, batch: int) -> None:
        waiters = [each for each in self._gathered.pop(batch) if each.is_waiting]
        try:
            parts = [(tuple(self._nodes_of(each.key)), each.class_name.text) for each in waiters]
        except Exception as error:  # from a user's store
            for waiter in waiters:
                waiter.finish(error)
            return
        self._number += 1
        sizes, page = Counter(parts), list(waiters)
        for waiter, part in zip(waiters, parts, strict=True):
            waiter.page = page
            self._ask(waiter, PagePart(self._number, math.ceil(sizes[part] / len(part[0]))))
