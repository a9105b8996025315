"""How often the keys that have left the cache were used.

A slot holds 11 bits of a key's hash and its count, until another key takes the slot. So the
history reaches back a few cachefuls, and a rare mistake only makes an item stay longer.
"""

cimport cython
from libc.stdint cimport uint64_t
from libc.stdlib cimport calloc, free

from microfuge.cache.storage.item cimport item_key


cdef inline uint64_t fixed_hash(Item* item) noexcept:
    """FNV-1a. The index's hash differs between runs, which would spoil a seeded replay."""
    cdef uint64_t hashed = 0xCBF29CE484222325ULL
    for position in range(item.key_bytes):
        hashed = (hashed ^ <unsigned char>item_key(item)[position]) * 0x100000001B3ULL
    return hashed * 0x9E3779B97F4A7C15ULL >> 16


cdef inline uint16_t fingerprint(uint64_t hashed) noexcept:
    return (hashed >> 32) & ~MAX_USES


@cython.final
cdef class History:
    def __dealloc__(self):
        free(self.slots)

    cdef void fit(self, size_t items) noexcept:
        """Start afresh if the cache's number of items has changed a great deal."""
        cdef size_t wanted = max(items, <size_t>64) * HISTORY_BYTES_PER_ITEM // sizeof(uint16_t)
        if wanted > 2 * self.length or self.length > 2 * wanted:
            free(self.slots)
            self.slots = <uint16_t*>calloc(wanted, sizeof(uint16_t))
            self.length = wanted if self.slots else 0

    cdef void remember(self, Item* item) noexcept:
        cdef uint64_t hashed
        if self.length:
            hashed = fixed_hash(item)
            self.slots[hashed % self.length] = fingerprint(hashed) | item.uses

    cdef int recall(self, Item* item) noexcept:
        if self.length == 0:
            return 0
        cdef uint64_t hashed = fixed_hash(item)
        cdef uint16_t slot = self.slots[hashed % self.length]
        return slot & MAX_USES if slot & ~MAX_USES == fingerprint(hashed) else 0
