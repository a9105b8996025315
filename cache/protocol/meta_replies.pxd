from microfuge.cache.protocol.buffer cimport Buffer
from microfuge.cache.protocol.request cimport Request, Result


cdef int write_meta(Buffer* out, Request* request, Result* result, double now) except -1
cdef int echo_opaque(Buffer* out, Request* request) except -1
