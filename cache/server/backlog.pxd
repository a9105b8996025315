cimport cython

from microfuge.cache.protocol.buffer cimport Buffer
from microfuge.cache.server.call cimport Call
from microfuge.cache.protocol.codec cimport Writer
from microfuge.cache.protocol.request cimport Request, Result


@cython.final
cdef class Backlog:
    cdef object calls, wake
    cdef object early      # unordered calls whose replies are ready
    cdef object postponed  # unordered reads whose values there was no room for
    cdef dict reads, writes
    cdef set leases        # the loads that it was told to run
    cdef Writer spare      # for replies that are written before their turn
    cdef Call blocker
    cdef Call failed       # a quiet read whose error waits for the end of its batch
    cdef size_t length, request_bytes, ordered_bytes, unordered_bytes
    cdef bint abandoned
    cdef bint submitting   # a call that finishes at once needs no further turn

    cdef bint is_full(self) noexcept
    cdef bint must_wait(self, Request* request) except -1
    cdef int add_waiting(self, Call call) except -1
    cdef int add_started(self, Call call) except -1
    cdef int add_answered(self, Call call, Result* result) except -1
    cdef int add_written(self, Writer writer, Request* request, Result* result) except -1
    cdef int write_next(self, Writer writer, Buffer* out, double now) except -1
    cdef int abandon(self) except -1
    cdef int clear(self) except -1
    cdef int _add(self, Call call) except -1
    cdef int _remove(self, Call call) except -1
    cdef int _join(self, Call call) except -1
    cdef int _start(self, Call call) except -1
    cdef bint _has_room(self, Call call, Result* result) except -1
    cdef int _hold(self, Call call) except -1
    cdef int _postpone(self, Call call) except -1
    cdef int _settle(self, Call call) except -1
    cdef int _write(self, Call call, Writer writer, Buffer* out, double now) except -1
