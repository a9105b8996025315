cimport cython
from libc.stdint cimport uint64_t

from microfuge.cache.storage.arena cimport slot_bytes
from microfuge.cache.storage.history cimport HISTORY_BYTES_PER_ITEM, History
from microfuge.cache.storage.item cimport Item, Link

cdef enum:
    RANGES = 14
    NO_DEADLINE = RANGES - 1
    LEVELS = 32


cpdef int deadline_range(double deadline) noexcept


cdef inline size_t occupied_bytes(size_t needed) noexcept:
    """An item's slot, its bucket in the index, and its part of the history."""
    return slot_bytes(needed) + sizeof(Item*) + HISTORY_BYTES_PER_ITEM


@cython.final
cdef class Queues:
    cdef Link heads[RANGES][LEVELS]
    cdef uint64_t occupied[RANGES]  # a bit for each level that may have items
    cdef double weights[RANGES]
    cdef readonly size_t range_bytes[RANGES]
    cdef History history
    cdef bint levelled
    cdef size_t items
    cdef uint64_t tick

    cdef void add(self, Item* item, size_t charge, int uses) noexcept
    cdef void use(self, Item* item, int wanted_range) noexcept
    cdef void rewrite(self, Item* item, int wanted_range) noexcept
    cdef void discount(self, Item* item, size_t charge, int levels) noexcept
    cdef void remove(self, Item* item) noexcept
    cdef Item* victim(self, uint64_t flushed_tick) noexcept
    cdef void _move(self, Item* item, int wanted_range) noexcept
    cdef void _push(self, Item* item) noexcept
