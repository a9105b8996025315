cimport cython

from microfuge.cache.server.core_budget cimport CoreBudget

cdef enum:
    REPLY_TURNS = 3


@cython.final
cdef class LoopWatch:
    cdef readonly CoreBudget budget
    cdef readonly double behind_seconds  # in all
    cdef double front_seconds            # connections add their own part of this turn
    cdef double began[REPLY_TURNS + 1]   # this turn, and those before it
    cdef double cpu_began, alarm_at, used_at
    cdef bint watching
    cdef object alarm
    cdef list after_turn

    cdef int watch(self, double now) except -1
    cdef int call_after_turn(self, object callback, double now) except -1
    cdef double arrival(self, double now) noexcept
    cpdef double lost_seconds(self, double now) noexcept
    cdef int _start(self, double began) except -1
    cdef int _set_alarm(self, double now) except -1
