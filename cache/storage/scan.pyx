"""Passes over all of a table's items, in steps too short for a client to notice.

The table changes between steps. An item that is there throughout is still visited exactly once,
because the cursor runs through the hashes with their bits reversed, as Redis's SCAN does. In that
order a bucket is one stretch of hashes, which a split cuts in two and a merge joins to its
neighbour. So neither can carry an item across the cursor.
"""

cimport cython
from libc.stdint cimport uint32_t
from libc.string cimport memcmp

from microfuge.cache.storage.index cimport Index
from microfuge.cache.storage.item cimport RENEWING, item_expiry, item_key, set_expiry

cdef enum:
    STEP_BUCKETS = 256  # about as many items, and a tenth of a millisecond

cdef uint64_t HASHES = <uint64_t>1 << 32


cdef inline uint32_t reversed_bits(uint32_t bits) noexcept:
    bits = (bits >> 1) & 0x55555555U | (bits & 0x55555555U) << 1
    bits = (bits >> 2) & 0x33333333U | (bits & 0x33333333U) << 2
    bits = (bits >> 4) & 0x0F0F0F0FU | (bits & 0x0F0F0F0FU) << 4
    bits = (bits >> 8) & 0x00FF00FFU | (bits & 0x00FF00FFU) << 8
    return bits >> 16 | bits << 16


cdef inline uint64_t stretch_end(Index index, uint64_t cursor) noexcept:
    """Return where the hashes of the bucket under the cursor end."""
    cdef size_t half = (index.mask >> 1) + 1
    cdef bint is_split = (reversed_bits(cursor) & (half - 1)) + half < index.buckets
    return (cursor | (HASHES // (2 * half if is_split else half) - 1)) + 1


cdef class Scan:
    """Subclasses implement `visit`, which sees dead items too and may remove the one it gets."""

    def __init__(self, Table table not None):
        self.table = table

    cpdef bint step(self, double now) except -1:
        """Visit the next few items, and say whether the scan goes on."""
        cdef Index index = self.table.index
        cdef Item* item
        cdef Item* following
        cdef uint64_t start, end
        for _ in range(STEP_BUCKETS):
            if self.cursor == HASHES:
                break
            start = self.cursor
            end = self.cursor = stretch_end(index, start)
            item = index._bucket_of(reversed_bits(start))[0]
            while item != NULL:
                following = item.chain
                if start <= reversed_bits(item.hash) < end:
                    self.visit(item, now)
                item = following
        return self.cursor != HASHES

    cdef int visit(self, Item* item, double now) except -1:
        raise NotImplementedError

    cdef void finish(self) noexcept:
        """Pass over the buckets that are left."""
        self.cursor = HASHES


@cython.final
cdef class DropPrefix(Scan):
    """Removes the items whose keys start with `prefix`."""

    cdef bytes prefix

    def __init__(self, Table table not None, bytes prefix not None):
        self.table, self.prefix = table, prefix

    cdef int visit(self, Item* item, double now) except -1:
        cdef size_t length = len(self.prefix)
        if item.key_bytes >= length and memcmp(item_key(item), <char*>self.prefix, length) == 0:
            self.table.remove(item)
        return 0


@cython.final
cdef class EndEarly(Scan):
    """Makes every item end by `latest`. Their ends are spread evenly, from `earliest` on."""

    cdef double earliest, latest

    def __init__(self, Table table not None, double earliest, double latest):
        self.table, self.earliest, self.latest = table, earliest, latest

    cdef int visit(self, Item* item, double now) except -1:
        cdef double ends_at = self.earliest + (self.latest - self.earliest) * item.hash / HASHES
        if ends_at < item.drop_at:
            set_expiry(item, item_expiry(item), ends_at)
            item.marks &= ~RENEWING
        return 0
