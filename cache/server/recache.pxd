# Win tokens: of the clients that find an item missing, stale or about to expire, one refreshes it.

from microfuge.cache.protocol.changes cimport expiry
from microfuge.cache.storage.item cimport CLAIMED, STALE, Item
from microfuge.cache.protocol.request cimport Op, Request, Result


cdef inline bint claim(Item* item, Request* request, Result* result, double now) noexcept:
    """Say whether this meta get wins the item."""
    cdef double expires_at = result.entry.expires_at
    if request.op == Op.GET_AND_TOUCH and not request.recache_after_touch:
        expires_at = result.prior_expiry
    # In whole seconds, so that an item just written with T30 is not yet due under R30.
    cdef bint due = (
        request.recache_exptime != 0 and expires_at + 1 <= expiry(request.recache_exptime, now)
    )
    if item.marks & CLAIMED or not (result.created or item.marks & STALE or due):
        return False
    item.marks |= CLAIMED
    return True
