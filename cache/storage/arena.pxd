cimport cython

from microfuge.cache.storage.item cimport Item, Link

cdef enum:
    SIZE_CLASSES = 400  # enough for 1 GB


cdef struct Block:
    Block* below
    size_t mapped_bytes
    size_t slots
    size_t slots_used


cdef struct SizeClass:
    size_t slot_bytes
    size_t hole_bytes
    Link holes
    Block* top


cdef size_t slot_bytes(size_t needed) noexcept


@cython.final
cdef class Arena:
    cdef SizeClass classes[SIZE_CLASSES]
    cdef SizeClass* shrinking
    cdef size_t block_bytes, hole_bytes, hole_allowance
    cdef readonly size_t mapped_bytes

    cdef void size_for(self, size_t limit_bytes) noexcept
    cdef Item* allocate(self, size_t needed) noexcept
    cdef void release(self, Item* item) noexcept
    cdef Item* close_hole(self, Item** moved_from) noexcept
    cdef bint _grow(self, SizeClass* size_class) noexcept
    cdef void _fill_hole(self, SizeClass* size_class, Item* hole) noexcept
    cdef void _pop_block(self, SizeClass* size_class) noexcept
