cimport cython

from microfuge.cache.protocol.request cimport Slice


cdef struct Rule:
    Slice prefix
    double value


@cython.final
cdef class PrefixRules:
    cdef Rule* rules
    cdef Py_ssize_t count
    cdef list prefixes

    cdef double find(self, Slice key, double default) noexcept
