"""Which item leaves when memory is full (Singh, 3.1).

Items wait in LRU queues by doubling of their deadline. Of the queues' oldest items, the one with
the largest age times weight leaves. We depart from the thesis in three ways:

- The ranges' weights come from outside, so that they can follow what a miss costs.
- Each range is split into levels. A level up doubles the weight; items stand higher if they are
  large, seldom used or cheap to fetch. This wins back hits that favouring short deadlines loses.
- Age is counted in uses of the cache, which needs no clock.
"""

cimport cython
from libc.math cimport INFINITY, ilogb

from microfuge.cache.storage.history cimport MAX_USES
from microfuge.cache.storage.item cimport item_bytes, ring_init, ring_push, ring_remove

cdef extern from *:
    int __builtin_ctzll(unsigned long long) noexcept

cdef enum:
    SMALLEST_SIZE_BITS = 6
    BURST_SHARE = 10  # uses closer than a tenth of a cacheful are one burst, and count once

# The weight falls as uses to the power 1.5, and a single use counts for half: most such keys never
# come back.
cdef int USE_LEVELS[MAX_USES + 1]
USE_LEVELS = [9, 9, 6, 6, 5, 4, 4, 4, 3, 3, 3, 3] + [2] * 8 + [1] * 11 + [0]

RANGE_COUNT = RANGES
DOUBLING_WEIGHTS = tuple(2.0 ** number for number in range(RANGE_COUNT))


cpdef int deadline_range(double deadline) noexcept:
    """0 is under 2 ms, 1 under 4 ms, and so on. The last range is for no deadline (infinity)."""
    if deadline == INFINITY:
        return NO_DEADLINE
    return 0 if deadline < 0.002 else min(ilogb(deadline * 1000), NO_DEADLINE - 1)


cdef int size_level(size_t charge) noexcept:
    return max(ilogb(charge) - SMALLEST_SIZE_BITS, 0)


@cython.final
cdef class Queues:
    def __cinit__(self, bint levelled):
        for number in range(RANGES):
            for level in range(LEVELS):
                ring_init(&self.heads[number][level])
        self.history = History()
        self.levelled = levelled
        self.set_weights(DOUBLING_WEIGHTS)

    def set_weights(self, weights):
        if len(weights) != RANGES or not all([0 < weight < INFINITY for weight in weights]):
            raise ValueError(f"expected {RANGE_COUNT} positive weights")
        self.weights = weights

    def oldest_use(self):
        """Return the whole second at which the least recently used item was last used."""
        oldest = None
        for number in range(RANGES):
            for level in range(LEVELS):
                if self.heads[number][level].newer != &self.heads[number][level]:
                    used_at = (<Item*>self.heads[number][level].newer).used_at
                    oldest = used_at if oldest is None else min(oldest, used_at)
        return oldest

    cdef void add(self, Item* item, size_t charge, int uses) noexcept:
        """`uses` is that of the item that it replaces, or 0."""
        item.size_level = size_level(charge)
        item.uses = uses or min(self.history.recall(item) + 1, <int>MAX_USES)
        self.items += 1
        self.range_bytes[item.deadline_range] += occupied_bytes(item_bytes(item))
        self._push(item)

    cdef void use(self, Item* item, int wanted_range) noexcept:
        ring_remove(&item.link)
        if item.uses < MAX_USES and (self.tick - item.used_tick) * BURST_SHARE > self.items:
            item.uses += 1
        # An item that urgent and patient readers share stays near the urgent end.
        if wanted_range < item.deadline_range:
            self._move(item, wanted_range)
        elif item.deadline_range < wanted_range < NO_DEADLINE:
            self._move(item, item.deadline_range + 1)
        self._push(item)

    cdef void rewrite(self, Item* item, int wanted_range) noexcept:
        ring_remove(&item.link)
        if wanted_range != item.deadline_range:
            self._move(item, wanted_range)
        self._push(item)

    cdef void discount(self, Item* item, size_t charge, int levels) noexcept:
        ring_remove(&item.link)
        item.size_level = min(size_level(charge) + levels, LEVELS - 1)
        self._push(item)

    cdef void remove(self, Item* item) noexcept:
        ring_remove(&item.link)
        self.history.remember(item)
        self.items -= 1
        self.range_bytes[item.deadline_range] -= occupied_bytes(item_bytes(item))

    cdef Item* victim(self, uint64_t flushed_tick) noexcept:
        cdef Item* chosen = NULL
        cdef Item* oldest
        cdef double score, highest = 0
        cdef uint64_t levels, level_weight
        cdef Link* head
        if self.levelled:
            self.history.fit(self.items)
        for number in range(RANGES):
            levels = self.occupied[number]
            while levels:
                head = &self.heads[number][__builtin_ctzll(levels)]
                level_weight = levels & -levels
                levels ^= level_weight
                if head.newer == head:
                    self.occupied[number] ^= level_weight
                    continue
                oldest = <Item*>head.newer
                if oldest.used_tick <= flushed_tick:
                    return oldest
                score = (self.tick - oldest.used_tick + 1) * self.weights[number] * level_weight
                if score > highest:
                    chosen, highest = oldest, score
        return chosen

    cdef void _move(self, Item* item, int wanted_range) noexcept:
        cdef size_t size_bytes = occupied_bytes(item_bytes(item))
        self.range_bytes[item.deadline_range] -= size_bytes
        self.range_bytes[wanted_range] += size_bytes
        item.deadline_range = wanted_range

    cdef void _push(self, Item* item) noexcept:
        cdef int level = 0
        if self.levelled:
            level = min(item.size_level + USE_LEVELS[item.uses], LEVELS - 1)
        self.tick += 1
        item.used_tick = self.tick
        ring_push(&self.heads[item.deadline_range][level], &item.link)
        self.occupied[item.deadline_range] |= <uint64_t>1 << level
