from microfuge.cache.protocol.buffer cimport Buffer
from microfuge.cache.protocol.request cimport Request, Result, Slice


cdef class Parser:
    cdef size_t max_value_bytes

    cdef size_t parse(self, Slice data, Request* request) noexcept


cdef class Writer:
    cdef bint mid_reply

    cdef int write(self, Buffer* out, Request* request, Result* result, double now) except -1
