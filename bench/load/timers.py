"""Timers finer than the event loop's.

uvloop and epoll round a wait to 1 ms. That would bunch arrivals, and add 6% to an 8 ms service
time. A timerfd leaves only the time it takes to wake a process: under 0.1 ms on a core that is
awake. Where there is no timerfd, the loop's own timers stand in.
"""

import asyncio
import ctypes
import math
import os
import time
from collections.abc import Callable

_libc = ctypes.CDLL(None, use_errno=True)
_ABSOLUTE = 1
_TimerSpec = ctypes.c_long * 4  # an interval and a moment, each in seconds and nanoseconds


class Alarm:
    """Calls back at a moment on the monotonic clock, and never before."""

    def __init__(self, callback: Callable[[], object]) -> None:
        self._callback = callback
        self._loop = asyncio.get_running_loop()
        self._at = math.inf
        self._timer: asyncio.TimerHandle | None = None
        self._fd = -1
        if hasattr(_libc, "timerfd_create"):
            self._fd = _libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC)
        if self._fd >= 0:
            self._loop.add_reader(self._fd, self._ring)

    def set(self, at: float) -> None:
        """Replace any earlier setting."""
        self._at = at
        if self._fd >= 0:
            moment = divmod(math.ceil(at * 1e9), 1_000_000_000)
            _libc.timerfd_settime(self._fd, _ABSOLUTE, _TimerSpec(0, 0, *moment), None)
            return
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.call_later(max(at - time.monotonic(), 0.001), self._ring)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._fd >= 0:
            self._loop.remove_reader(self._fd)
            os.close(self._fd)
            self._fd = -1

    def _ring(self) -> None:
        if self._fd >= 0:
            try:
                os.read(self._fd, 8)
            except BlockingIOError:  # set again since the loop saw it ring
                return
        if time.monotonic() < self._at:
            self.set(self._at)
        else:
            self._callback()


class Clock:
    """Real time, for one sleeper."""

    def now(self) -> float:
        return time.monotonic()

    def __enter__(self) -> None:
        self._rang = asyncio.Event()
        self._alarm = Alarm(self._rang.set)

    def __exit__(self, *exc_info: object) -> None:
        self._alarm.close()

    async def sleep_until(self, at: float) -> None:
        self._rang.clear()
        self._alarm.set(at)
        await self._rang.wait()
