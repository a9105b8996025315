"""A pool of threads whose calls end in a callback on the event loop.

An executor does the same with two futures, a lock and a semaphore for each call, which together
cost more than a read from LevelDB.
"""

import asyncio
import contextlib
import threading
from collections.abc import Callable
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")
Done = Callable[[T | Exception], None]
"""Takes what a call returned or raised."""


def settle(result: asyncio.Future[T], outcome: T | Exception) -> None:
    """With a future bound to it, this is a `Done`."""
    if result.cancelled():
        return
    if isinstance(outcome, Exception):
        result.set_exception(outcome)
    else:
        result.set_result(outcome)


class Threads:
    """Up to `most`, started as they are needed. Calls begin in the order that they came."""

    def __init__(self, most: int, name: str) -> None:
        self.calls = 0
        """Waiting or running."""
        self._most = most
        self._name = name
        self._loop = asyncio.get_running_loop()
        self._jobs: SimpleQueue[tuple[Callable[[], Any], Done[Any]] | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []

    def start(self, call: Callable[[], T], done: Done[T]) -> None:
        """`done` is called later, and never from within this."""
        if len(self._threads) < min(self.calls + 1, self._most):
            thread = threading.Thread(target=self._work, name=self._name, daemon=True)
            thread.start()
            self._threads.append(thread)
        self.calls += 1
        self._jobs.put((call, done))

    async def run(self, call: Callable[[], T]) -> T:
        """A call that is cancelled still runs, and counts until it has."""
        result: asyncio.Future[T] = self._loop.create_future()
        self.start(call, partial(settle, result))
        return await result

    def close(self) -> None:
        """Wait for the calls that have been started. Blocks."""
        for _ in self._threads:
            self._jobs.put(None)
        for thread in self._threads:
            thread.join()

    def _work(self) -> None:
        while job := self._jobs.get():
            self._carry_out(*job)
            del job  # An idle thread must not hold on to a large value.

    def _carry_out(self, call: Callable[[], T], done: Done[T]) -> None:
        outcome: T | Exception
        try:
            outcome = call()
        except Exception as error:
            outcome = error
        with contextlib.suppress(RuntimeError):  # The loop has closed, so nobody waits.
            self._loop.call_soon_threadsafe(self._ended, done, outcome)

    def _ended(self, done: Done[T], outcome: T | Exception) -> None:
        self.calls -= 1
        done(outcome)
