cimport cython
from libc.stdint cimport uint16_t

from microfuge.cache.storage.item cimport Item

cdef enum:
    MAX_USES = 31
    HISTORY_BYTES_PER_ITEM = 4


@cython.final
cdef class History:
    cdef uint16_t* slots
    cdef size_t length

    cdef void fit(self, size_t items) noexcept
    cdef void remember(self, Item* item) noexcept
    cdef int recall(self, Item* item) noexcept
