from libc.stdint cimport int64_t

from microfuge.cache.protocol.buffer cimport Buffer
from microfuge.cache.protocol.request cimport Request, Result, Status
from microfuge.cache.storage.table cimport Entry


cdef double expiry(int64_t exptime, double now) noexcept
cdef int64_t seconds_left(double expires_at, double now) noexcept
cdef Status decide(
    Request* request, Entry* old, Result* result, Buffer* scratch, size_t max_bytes, double now
) except *
