"""Times the event loop's turns, for the core's budget and for telling our delays from a store's.

A callback that schedules itself runs once in each turn. While it does, the loop never sleeps, so
the time between two runs is all the loop's own. It stops as soon as turns are short. An alarm then
notices a stall, by ringing late.
"""

import logging
from asyncio import get_running_loop

cimport cython
from cpython.time cimport monotonic
from posix.time cimport clock_gettime, clockid_t, timespec

cdef extern from "<time.h>":
    clockid_t CLOCK_THREAD_CPUTIME_ID

log = logging.getLogger(__name__)

cdef double NOTICED_SECONDS = 0.001  # a delay that is shorter is part of what any call takes
cdef double ALARM_SECONDS = 0.01
cdef double ALARM_SLACK_SECONDS = 0.002  # timers are only good to a millisecond
cdef double ALARM_FOR_SECONDS = 5.0  # after the latest call: the usual `store.timeout`


cdef double cpu_seconds() noexcept:
    cdef timespec used
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &used)
    return used.tv_sec + used.tv_nsec * 1e-9


@cython.final
cdef class LoopWatch:
    """One for each server. It does nothing until a gate uses it."""

    def __init__(self):
        self.budget = CoreBudget()
        self.after_turn = []

    def close(self):
        if self.alarm is not None:
            self.alarm.cancel()

    cdef int watch(self, double now) except -1:
        """A call has come."""
        self.used_at = now
        if self.alarm is None:
            self._set_alarm(now)
        return 0 if self.watching else self._start(now)

    cdef int call_after_turn(self, object callback, double now) except -1:
        self.after_turn.append(callback)
        return self.watch(now)

    cdef double arrival(self, double now) noexcept:
        """Return about when bytes that are read now reached their socket.

        That was between the loop's last two looks at it, and the turn began between those.
        """
        return self.began[0] if self.watching and self.budget.is_behind else now

    cpdef double lost_seconds(self, double now) noexcept:
        """Return how long a store's reply that is handled now may have waited for the loop.

        It can just miss one turn's look at the sockets, be read in the next, and run in a third.
        """
        cdef double lost = 0
        if self.watching:
            lost = now - self.began[REPLY_TURNS]
        elif self.alarm is not None and now > self.alarm_at + ALARM_SLACK_SECONDS:
            lost = now - self.alarm_at
        return lost if lost >= NOTICED_SECONDS else 0

    cdef int _start(self, double began) except -1:
        self.budget.rest(max(began - self.began[0], 0))
        for turn in range(REPLY_TURNS + 1):
            self.began[turn] = began
        self.watching, self.cpu_began, self.front_seconds = True, cpu_seconds(), 0
        get_running_loop().call_soon(self._end_turn)
        return 0

    def _end_turn(self):
        cdef double now = monotonic(), cpu = cpu_seconds(), seconds = now - self.began[0]
        self.budget.end_turn(seconds, cpu - self.cpu_began, self.front_seconds)
        self.behind_seconds += seconds * self.budget.is_behind
        for turn in range(REPLY_TURNS, 0, -1):
            self.began[turn] = self.began[turn - 1]
        self.began[0], self.cpu_began, self.front_seconds = now, cpu, 0
        self.watching = len(self.after_turn) or now - self.began[REPLY_TURNS] >= NOTICED_SECONDS
        if self.watching:
            get_running_loop().call_soon(self._end_turn)
        callbacks, self.after_turn = self.after_turn, []
        for callback in callbacks:
            try:
                callback()
            except Exception:
                log.exception("unexpected failure")  # other tenants' calls must still be woken

    cdef int _set_alarm(self, double now) except -1:
        self.alarm = get_running_loop().call_later(ALARM_SECONDS, self._ring)
        self.alarm_at = now + ALARM_SECONDS
        return 0

    def _ring(self):
        cdef double now = monotonic()
        if not self.watching and now > self.alarm_at + ALARM_SLACK_SECONDS:
            self._start(self.alarm_at)
        self.alarm = None
        if now - self.used_at < ALARM_FOR_SECONDS:
            self._set_alarm(now)
