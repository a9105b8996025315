"""What an operator asks of the cache by hand: `cache_memlimit` and `me`."""

import os

from libc.stdint cimport uint32_t

from microfuge.cache.protocol.changes cimport seconds_left
from microfuge.cache.storage.item cimport ABSENT, FETCHED, Item, item_bytes, item_expiry


cdef bytes resize(MemoryPool pool, uint64_t megabytes):
    """Set the memory limit, or return the refusal."""
    if pool.shared:
        return b"MEMLIMIT_ADJUST_FAILED the memory is shared with other tenants"
    if megabytes < 8:
        return b"MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m"
    if megabytes > 1_000_000_000:
        return b"MEMLIMIT_ADJUST_FAILED input value is megabytes not bytes"
    if megabytes << 20 > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"):
        return b"MEMLIMIT_ADJUST_FAILED more megabytes than this machine has"
    pool.resize(megabytes << 20)
    return None


cdef bytes describe(Table table, Slice key, double now):
    """Return the fields of a `me` reply, or None if the key is not cached."""
    cdef Item* item = table.peek(key.data, key.length, now)
    if item == NULL or item.marks & ABSENT:
        return None
    fields = (
        f"exp={seconds_left(item_expiry(item), now)} la={<uint32_t>now - item.used_at} "
        f"cas={item.cas} fetch={'yes' if item.marks & FETCHED else 'no'} "
        f"cls=1 size={item_bytes(item)}"
    )
    return fields.encode()
