# What passes between parsing, execution and replying. Nothing here is tied to one wire format.

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t

from microfuge.cache.storage.table cimport Entry


cpdef enum Op:
    NOTHING    # bytes were consumed, and no reply is due
    GET
    GET_AND_TOUCH
    TOUCH
    SET
    ADD
    REPLACE
    APPEND
    PREPEND
    INCR
    DECR
    DELETE
    OVERSIZED  # a set whose value is over the limit
    FLUSH
    STATS
    INSPECT    # describe an item
    METADUMP
    CACHEDUMP
    INVALIDATE
    RESIZE
    VERSION
    IGNORED    # it tunes something that we do not have
    LIST_MECHANISMS
    LOG_IN
    NOOP
    QUIT
    INVALID


cpdef enum Status:
    DONE
    NOT_FOUND
    NOT_STORED
    EXISTS
    NOT_NUMERIC
    TOO_LARGE
    NO_MEMORY
    UNAUTHENTICATED
    LOGIN_FAILED
    UNKNOWN    # no such command here
    REFUSED    # the value holds the whole reply
    REJECTED   # the value holds the message
    FAILED     # likewise


# Borrowed bytes.
cdef struct Slice:
    const char* data
    size_t length


cdef struct Request:
    Op op
    uint32_t flags
    Slice key                # or the arguments of STATS, a prefix, or LOG_IN's mechanism
    Slice value
    Slice echo               # what the reply is modelled on: a meta line, or a binary header
    const char* error        # the reply to an INVALID request
    uint16_t error_code      # and its status in the binary protocol
    uint16_t sent_key_bytes  # a meta line starts with the key, perhaps in base64
    int64_t exptime
    int64_t create_exptime
    int64_t recache_exptime  # an item that expires sooner is due for a refresh; 0 for never
    uint64_t cas
    uint64_t new_cas         # the token that the item is to have
    uint64_t delta           # for RESIZE, the megabytes; for a dump, the most lines
    uint64_t initial         # of a counter that is created
    double deadline          # in seconds from receipt; infinite for none
    bint hard                # it may be rejected
    bint has_hint            # it has a P token, so its sender knows what a rejection is
    bint has_loader          # its L token describes the loader that is run on a miss
    bint has_cas
    bint has_new_cas
    bint has_exptime         # where that is optional
    bint wants_cas
    bint wants_value
    bint only_if_changed     # the value is not wanted if `cas` is still the item's
    bint wants_key
    bint creates             # a miss makes the item
    bint empties             # a delete that leaves the item, without its value
    bint invalidates         # it leaves the item stale
    bint recaches            # it deals in win tokens or stale items
    bint recache_after_touch
    bint unseen              # it does not count as a use
    bint repeated            # it was counted when it first ran
    bint base64
    bint meta
    bint binary
    bint quiet
    uint32_t page            # meta reads that a client gives the same number are one multi-get
    bint more_keys           # the same command goes on
    bint unordered           # its reply may pass earlier ones
    bint fatal               # the connection ends with it


cdef struct Result:
    Status status
    bint created
    bint won                 # this client is to refresh the item
    Entry entry
    # The item as the request found it.
    double prior_expiry
    uint32_t idle_seconds
    uint8_t prior_marks


cdef inline bint has_key(Op op) noexcept:
    return GET <= op <= OVERSIZED


cdef inline bint scans_table(Op op) noexcept:
    return METADUMP <= op <= INVALIDATE


cdef inline bint is_retrieval(Op op) noexcept:
    return op == GET or op == GET_AND_TOUCH


cdef inline bint is_arithmetic(Op op) noexcept:
    return op == INCR or op == DECR


cdef inline bint is_failure(Status status) noexcept:
    return status == REJECTED or status == FAILED


cdef inline bint has_value(Op op) noexcept:
    return SET <= op <= PREPEND


cdef inline bint is_write(Op op) noexcept:
    """Say whether it may change what a key holds, or how long for."""
    return GET < op <= OVERSIZED
