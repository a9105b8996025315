cimport cython
from libc.stdint cimport uint64_t


@cython.final
cdef class InputTimes:
    cdef uint64_t received_bytes
    cdef double latest   # when the latest piece arrived
    cdef object earlier  # (received_bytes, latest) after each piece that may still wait, or None

    cdef int add(self, size_t length, double arrived_at, bint others_wait) except -1
    cdef double arrival(self, size_t bytes_after) except? 0
    cdef bint is_full(self) except -1
