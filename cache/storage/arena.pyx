"""Memory for items, mapped straight from the kernel.

Each size class is a stack of blocks, filled from the bottom. A released slot becomes a hole for
the next item of that class. When holes pass their allowance, the top item of a class moves down
into one, and empty blocks go back to the kernel. Memory therefore follows the items when their
sizes shift, which neither malloc nor fixed slabs can promise.
"""

cimport cython
from libc.string cimport memcpy
from posix.mman cimport MAP_ANONYMOUS, MAP_FAILED, MAP_PRIVATE, PROT_READ, PROT_WRITE, mmap, munmap
from posix.unistd cimport _SC_PAGESIZE, sysconf

from microfuge.cache.storage.item cimport item_bytes, ring_init, ring_push, ring_remove

cdef extern from *:
    int __builtin_clzll(unsigned long long) noexcept


# Sizes step by 8 bytes up to 256, then by a sixteenth of each doubling.
cdef inline int step_bits(size_t needed) noexcept:
    return 3 if needed <= 256 else 59 - __builtin_clzll(needed - 1)


cdef inline int class_number(size_t needed) noexcept:
    cdef int bits = step_bits(needed)
    return (bits - 3) * 16 + ((needed - 1) >> bits)


cdef size_t slot_bytes(size_t needed) noexcept:
    cdef int bits = step_bits(needed)
    return (((needed - 1) >> bits) + 1) << bits


cdef inline Item* top_slot(SizeClass* size_class) noexcept:
    cdef Block* top = size_class.top
    return <Item*>(<char*>(top + 1) + (top.slots_used - 1) * size_class.slot_bytes)


@cython.final
cdef class Arena:
    def __cinit__(self):
        for number in range(SIZE_CLASSES):
            ring_init(&self.classes[number].holes)
        self.shrinking = &self.classes[0]

    def __dealloc__(self):
        for number in range(SIZE_CLASSES):
            while self.classes[number].top != NULL:
                self._pop_block(&self.classes[number])

    cdef void size_for(self, size_t limit_bytes) noexcept:
        # Blocks grow with the limit, because the kernel caps a process's mappings.
        self.block_bytes = max(limit_bytes // 4096, <size_t>65536)
        self.hole_allowance = limit_bytes // 32

    cdef Item* allocate(self, size_t needed) noexcept:
        """Return a slot, or NULL if the kernel has no memory."""
        cdef SizeClass* size_class = &self.classes[class_number(needed)]
        cdef Item* hole = <Item*>size_class.holes.older
        if size_class.hole_bytes:
            self._fill_hole(size_class, hole)
            return hole
        if size_class.top == NULL or size_class.top.slots_used == size_class.top.slots:
            size_class.slot_bytes = slot_bytes(needed)
            if not self._grow(size_class):
                return NULL
        size_class.top.slots_used += 1
        return top_slot(size_class)

    cdef void release(self, Item* item) noexcept:
        cdef SizeClass* size_class = &self.classes[class_number(item_bytes(item))]
        item.key_bytes = 0
        ring_push(&size_class.holes, &item.link)
        size_class.hole_bytes += size_class.slot_bytes
        self.hole_bytes += size_class.slot_bytes

    cdef Item* close_hole(self, Item** moved_from) noexcept:
        """Shrink by one slot, given that there is a hole. Return the item that moved, or NULL.

        The caller repoints whatever pointed at `moved_from`, which may be unmapped by now.
        """
        if self.shrinking.hole_bytes == 0:
            for number in range(SIZE_CLASSES):
                if self.classes[number].hole_bytes > self.shrinking.hole_bytes:
                    self.shrinking = &self.classes[number]
        cdef Item* last = top_slot(self.shrinking)
        cdef Item* moved = NULL
        if last.key_bytes == 0:
            self._fill_hole(self.shrinking, last)
        else:
            moved = <Item*>self.shrinking.holes.newer
            self._fill_hole(self.shrinking, moved)
            memcpy(moved, last, item_bytes(last))
            moved_from[0] = last
        self.shrinking.top.slots_used -= 1
        if self.shrinking.top.slots_used == 0:
            self._pop_block(self.shrinking)
        return moved

    cdef bint _grow(self, SizeClass* size_class) noexcept:
        cdef size_t slot = size_class.slot_bytes
        cdef size_t length = sizeof(Block) + (self.block_bytes // slot + 1) * slot
        length += -length % <size_t>sysconf(_SC_PAGESIZE)  # the last page is paid for anyway
        cdef size_t slots = (length - sizeof(Block)) // slot
        cdef void* memory = mmap(
            NULL, length, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0
        )
        if memory == MAP_FAILED:
            return False
        (<Block*>memory)[0] = Block(size_class.top, length, slots, 0)
        size_class.top = <Block*>memory
        self.mapped_bytes += length
        return True

    cdef void _fill_hole(self, SizeClass* size_class, Item* hole) noexcept:
        ring_remove(&hole.link)
        size_class.hole_bytes -= size_class.slot_bytes
        self.hole_bytes -= size_class.slot_bytes

    cdef void _pop_block(self, SizeClass* size_class) noexcept:
        cdef Block* block = size_class.top
        size_class.top = block.below
        self.mapped_bytes -= block.mapped_bytes
        munmap(block, block.mapped_bytes)
