from libc.stdint cimport uint32_t

from microfuge.cache.storage.table cimport Table


cdef class SizedTable(Table):
    """Holds no values, and charges each item the size in its flags, with no overhead."""

    cdef size_t charge(self, size_t needed, uint32_t flags) noexcept:
        return max(flags, <uint32_t>1)
