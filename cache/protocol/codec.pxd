from microfuge.cache.protocol.buffer cimport Buffer
from microfuge.cache.protocol.request cimport Request, Result, Slice


cdef class Parser:
    cdef size_t max_value_bytes

    cdef size_t parse(self, Slice data, Request* request) noexcept


cdef class Writer:
    cdef bint mid_reply
    cdef bint error_alone  # the reply under way is to be its error, without its values
    cdef bint spoiled      # too late for that: nothing more is written, and the connection must end

    cdef int write(self, Buffer* out, Request* request, Result* result, double now) except -1
    cdef int hold_back(self, Buffer* out) except -1
