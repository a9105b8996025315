from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t


cdef struct Link:
    Link* newer
    Link* older


cdef enum Mark:
    ABSENT = 1   # stands for a key that the store does not have
    FETCHED = 2  # it has been read since it was written
    STALE = 4
    CLAIMED = 8  # a client has won the right to refresh it
    RENEWING = 16  # a gateway has been told that this copy is read and will soon end


# The top three bits of the marks hold n: once the item has ended, it stays for 8 ** n seconds more,
# as a stale value. That is coarse, but costs no memory, and each reader checks the exact age.
cdef enum:
    KEEP_SHIFT = 5
    MAX_KEEP_LEVEL = 7


# One allocation: this header, the key, the value.
cdef struct Item:
    Link link          # its place in an eviction queue, or in the arena's list of holes
    Item* chain        # the next item in its bucket
    uint64_t cas
    uint64_t used_tick
    double drop_at
    float outlasts     # how much later than that clients are told it expires: a copy may go stale
    uint32_t used_at   # in whole seconds
    uint32_t hash
    uint32_t flags
    uint32_t value_bytes
    uint16_t owner     # its tenant's number in the pool
    uint8_t key_bytes  # 0 marks a hole
    uint8_t deadline_range
    uint8_t size_level
    uint8_t uses
    uint8_t marks
    char data[1]


cdef inline size_t header_bytes() noexcept:
    cdef Item item
    return item.data - <char*>&item


cdef inline char* item_key(Item* item) noexcept:
    return item.data


cdef inline char* item_value(Item* item) noexcept:
    return item_key(item) + item.key_bytes


cdef inline size_t item_bytes(Item* item) noexcept:
    return header_bytes() + item.key_bytes + item.value_bytes


cdef inline double item_expiry(Item* item) noexcept:
    return item.drop_at + item.outlasts


cdef inline void set_expiry(Item* item, double expires_at, double drop_at) noexcept:
    item.drop_at = min(expires_at, drop_at)
    item.outlasts = expires_at - drop_at if drop_at < expires_at else 0


cdef inline double kept_until(Item* item) noexcept:
    cdef int level = item.marks >> KEEP_SHIFT
    return item.drop_at + (1 << 3 * level if level else 0)


cdef inline void keep_for(Item* item, double seconds) noexcept:
    cdef int level = 1
    while level < MAX_KEEP_LEVEL and 1 << 3 * level < seconds:
        level += 1
    item.marks = item.marks & ((1 << KEEP_SHIFT) - 1) | level << KEEP_SHIFT


# Lists are rings through a head. `head.newer` is the oldest member, `head.older` the newest.
cdef inline void ring_init(Link* head) noexcept:
    head.newer = head.older = head


cdef inline void ring_push(Link* head, Link* link) noexcept:
    link.newer = head
    link.older = head.older
    head.older.newer = link
    head.older = link


cdef inline void ring_remove(Link* link) noexcept:
    link.newer.older = link.older
    link.older.newer = link.newer


cdef inline void ring_moved(Link* link) noexcept:
    link.newer.older = link
    link.older.newer = link
