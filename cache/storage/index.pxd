cimport cython
from libc.stdint cimport uint32_t

from microfuge.cache.storage.item cimport Item


cdef uint32_t hash_key(const char* key, size_t length) noexcept


@cython.final
cdef class Index:
    cdef Item*** segments
    cdef size_t directory_length, buckets, mask, items

    cdef Item** bucket(self, size_t number) noexcept
    cdef Item* find(self, const char* key, size_t length, uint32_t hashed) noexcept
    cdef void prefetch(self, uint32_t* hashes, int count) noexcept
    cdef void add(self, Item* item) noexcept
    cdef void remove(self, Item* item) noexcept
    cdef void moved(self, Item* old, Item* item) noexcept
    cdef Item** _bucket_of(self, uint32_t hashed) noexcept
    cdef bint _add_segment(self) noexcept
    cdef void _split(self) noexcept
    cdef void _merge(self) noexcept
