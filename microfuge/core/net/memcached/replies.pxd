cimport cython
from libc.stdint cimport int64_t, uint64_t


@cython.final
@cython.no_gc
cdef class Reply:
    cdef readonly bytes line, code, key, value
    cdef readonly uint64_t flags, cas
    cdef readonly int64_t opaque
    cdef readonly bint failed, hit, leased, won, claimed, stale, knows_loaders


@cython.final
cdef class Parser:
    cdef bytearray unread, stats
    cdef Py_ssize_t needed_bytes  # for the unfinished reply, so that a long one costs linear time

    cpdef list feed(self, bytes data)
    cdef Py_ssize_t _parse(self, const char* data, Py_ssize_t size, list replies) except -1
