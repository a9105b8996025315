cimport cython
from libc.stdint cimport uint64_t


@cython.final
cdef class CoreBudget:
    cdef readonly double window        # the calls that may start in one turn
    cdef readonly double turn_seconds  # the mean of the latest turns
    cdef readonly bint is_behind
    cdef double busy_seconds, calls_per_weight, weight_asking, weight_asked
    cdef uint64_t turns
    cdef bint had_queue

    cpdef void end_turn(self, double seconds, double cpu_seconds, double front_seconds) noexcept
    cpdef void rest(self, double seconds) noexcept
    cdef void _add_busy(self, double seconds) noexcept


@cython.final
cdef class TenantBudget:
    cdef public double weight
    cdef CoreBudget core
    cdef double calls, calls_per_weight, queued_since, queued_at
    cdef uint64_t asked_turn, queued_turn

    cpdef double room(self) noexcept
    cpdef void spend(self, bint may_owe) noexcept
    cpdef void note_queue(self, double now) noexcept
    cpdef bint is_too_late(self, double arrived_at, double deadline, double now) noexcept
