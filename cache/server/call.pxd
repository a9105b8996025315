cimport cython
from libc.stdint cimport uint64_t

from microfuge.cache.protocol.request cimport Request, Result
from microfuge.cache.server.service cimport Service


@cython.final
cdef class Call:
    cdef Request request
    cdef Result result
    cdef Service service
    cdef object on_finish
    cdef bytes echo, result_value
    cdef bint finished
    cdef readonly bytes key, value
    cdef readonly double received_at
    cdef readonly uint64_t batch  # shared by the reads of one multi-get; otherwise 0
    cdef public object task

    cdef int keep(self, Result* result) except -1


cdef Call copy_request(Service service, Request* request, double received_at, uint64_t batch)
