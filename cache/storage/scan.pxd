from libc.stdint cimport uint64_t

from microfuge.cache.storage.item cimport Item
from microfuge.cache.storage.table cimport Table


cdef class Scan:
    cdef Table table
    cdef uint64_t cursor

    cpdef bint step(self, double now) except -1
    cdef int visit(self, Item* item, double now) except -1
    cdef void finish(self) noexcept
