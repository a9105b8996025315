cimport cython

from microfuge.cache.protocol.request cimport Request, Slice


cdef struct Rule:
    Slice prefix
    double deadline


@cython.final
cdef class DeadlineRules:
    cdef Rule* rules
    cdef Py_ssize_t count
    cdef list prefixes

    cdef void apply(self, Request* request) noexcept
