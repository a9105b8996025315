"""Background work that outlives its errors."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from types import TracebackType
from typing import Any, Self, TypeVar

from microfuge.core.errors import StoreError
from microfuge.dataserver.cluster.etcd.client import EtcdError

RETRY_SECONDS = 0.2

log = logging.getLogger(__name__)
T = TypeVar("T")


class Tasks:
    """Tasks that end with the block. A bug in one is logged, and the others go on."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[Any]] = set()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        while self._tasks:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks)

    def start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = self.call(work)
        task.add_done_callback(_log_failure)
        return task

    def call(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """The caller looks at the outcome."""
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.remove)
        return task

    def keep(self, job: Callable[[], Awaitable[None]]) -> None:
        """Run `job`, and again whenever it fails."""

        async def until_done() -> None:
            while True:
                try:
                    return await job()
                except Exception:
                    log.exception("an internal error")
                await asyncio.sleep(RETRY_SECONDS)

        self.start(until_done())


def _log_failure(task: asyncio.Task[None]) -> None:
    if not task.cancelled() and task.exception():
        log.error("an internal error", exc_info=task.exception())


class Trouble:
    """Swallows a `StoreError` in a step that will be repeated. Logs when one starts and ends."""

    def __init__(self) -> None:
        self._last: str | None = None

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, _: TracebackType | None) -> bool:
        if isinstance(error, StoreError):
            if self._last != str(error):
                log.warning("%s", error)
            self._last = str(error)
            return True
        if error is None and self._last:
            log.info("recovered from: %s", self._last)
            self._last = None
        return False


async def wait_for(step: Callable[[], Awaitable[T]]) -> T:
    """Repeat `step` while etcd is away, so that processes may start in any order."""
    trouble = Trouble()
    while True:
        try:
            return await step()
        except EtcdError as error:
            if not error.may_pass:
                raise
            with trouble:
                raise
        await asyncio.sleep(RETRY_SECONDS)
