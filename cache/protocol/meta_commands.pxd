from libc.stdint cimport int64_t

from microfuge.cache.protocol.request cimport Request, Slice


cdef int64_t parse_meta(char command, Slice line, Request* request) noexcept
