from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t


# An item is one allocation: its header, the key, the value, and perhaps `Extras`. The header is
# written in C because Cython has no bit-fields. It comes to 63 bytes.
cdef extern from *:
    """
    typedef struct Link { struct Link *newer, *older; } Link;
    typedef struct Item {
        Link link;
        struct Item *chain;
        uint64_t cas;
        double drop_at;
        uint64_t used_tick : 56, key_bytes : 8;
        uint32_t used_at, hash, value_bytes;
        uint16_t deadline_range : 4, size_level : 6, uses : 5, has_extras : 1;
        uint8_t marks;
        char data[1];
    } Item;
    """
    ctypedef struct Link:
        Link* newer
        Link* older

    ctypedef struct Item:
        Link link           # its place in an eviction queue, or in the arena's list of holes
        Item* chain         # the next item in its bucket
        uint64_t cas
        double drop_at
        uint64_t used_tick  # enough for two centuries of ten million uses a second
        uint8_t key_bytes   # 0 marks a hole
        uint32_t used_at    # in whole seconds
        uint32_t hash
        uint32_t value_bytes
        uint8_t deadline_range
        uint8_t size_level
        uint8_t uses
        bint has_extras
        uint8_t marks
        char data[1]


# What is 0 in many caches takes no room there.
cdef packed struct Extras:
    uint32_t flags
    float outlasts  # how much later than `drop_at` clients are told it expires: a copy may go stale
    uint16_t owner  # its tenant's number in the pool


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


cdef inline size_t header_bytes() noexcept:
    cdef Item item
    return item.data - <char*>&item


cdef inline char* item_key(Item* item) noexcept:
    return item.data


cdef inline char* item_value(Item* item) noexcept:
    return item_key(item) + item.key_bytes


cdef inline Extras* item_extras(Item* item) noexcept:
    return <Extras*>(item_value(item) + item.value_bytes)


cdef inline size_t needed_bytes(size_t key_bytes, size_t value_bytes, bint has_extras) noexcept:
    return header_bytes() + key_bytes + value_bytes + has_extras * sizeof(Extras)


cdef inline size_t item_bytes(Item* item) noexcept:
    return needed_bytes(item.key_bytes, item.value_bytes, item.has_extras)


cdef inline uint32_t item_flags(Item* item) noexcept:
    return item_extras(item).flags if item.has_extras else 0


cdef inline uint16_t item_owner(Item* item) noexcept:
    return item_extras(item).owner if item.has_extras else 0


cdef inline float item_outlasts(Item* item) noexcept:
    return item_extras(item).outlasts if item.has_extras else 0


cdef inline double item_expiry(Item* item) noexcept:
    return item.drop_at + item_outlasts(item)


cdef inline void set_expiry(Item* item, double expires_at, double drop_at) noexcept:
    """Only a copy is dropped before it expires, and every copy has extras."""
    item.drop_at = min(expires_at, drop_at)
    if item.has_extras:
        item_extras(item).outlasts = expires_at - drop_at if drop_at < expires_at else 0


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
