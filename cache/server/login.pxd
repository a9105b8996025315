cimport cython

from microfuge.cache.protocol.request cimport Request, Result
from microfuge.cache.server.service cimport Service


@cython.final
cdef class Login:
    cdef object listener
    cdef int failures

    cdef Service attempt(self, object connection, Request* request, Result* result)
