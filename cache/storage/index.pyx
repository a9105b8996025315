"""From key to item, by Litwin's linear hashing.

The table grows by splitting one bucket for each item added, and shrinks the same way, so it is
never rehashed as a whole.
"""

cimport cython
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcmp

from microfuge.cache.storage.item cimport item_bytes, item_key

cdef extern from *:
    void __builtin_prefetch(const void*) noexcept

cdef extern from "Python.h":
    ctypedef struct PyHash_FuncDef:
        Py_hash_t (*hash)(const void*, Py_ssize_t) noexcept
    PyHash_FuncDef* PyHash_GetFuncDef()

cdef enum:
    SEGMENT_BUCKETS = 256
    LINE_BYTES = 64
    MAX_LINES = 20

# Python's SipHash has a secret key, so clients cannot choose keys that share a bucket.
cdef PyHash_FuncDef* siphash = PyHash_GetFuncDef()


cdef uint32_t hash_key(const char* key, size_t length) noexcept:
    return <uint32_t>siphash.hash(key, length)


@cython.final
cdef class Index:
    def __cinit__(self):
        if not self._add_segment():
            raise MemoryError
        self.buckets = SEGMENT_BUCKETS
        self.mask = 2 * SEGMENT_BUCKETS - 1

    def __dealloc__(self):
        for number in range((self.buckets + SEGMENT_BUCKETS - 1) // SEGMENT_BUCKETS):
            free(self.segments[number])
        free(self.segments)

    cdef Item** bucket(self, size_t number) noexcept:
        return &self.segments[number // SEGMENT_BUCKETS][number % SEGMENT_BUCKETS]

    cdef Item* find(self, const char* key, size_t length, uint32_t hashed) noexcept:
        cdef Item* item = self._bucket_of(hashed)[0]
        while item != NULL:
            if item.hash == hashed and item.key_bytes == length:
                if memcmp(item_key(item), key, length) == 0:
                    break
            item = item.chain
        return item

    cdef void prefetch(self, uint32_t* hashes, int count) noexcept:
        """Start loading what replacing these keys will touch: buckets, items, their neighbours."""
        cdef Item* item
        cdef size_t line
        for number in range(count):
            __builtin_prefetch(self._bucket_of(hashes[number]))
        for number in range(count):
            item = self._bucket_of(hashes[number])[0]
            if item != NULL:
                prefetch_header(item)
        for number in range(count):
            item = self._bucket_of(hashes[number])[0]
            if item != NULL and item.hash != hashes[number] and item.chain != NULL:
                prefetch_header(item.chain)
        for number in range(count):
            item = self._bucket_of(hashes[number])[0]
            while item != NULL and item.hash != hashes[number]:
                item = item.chain
            if item != NULL:
                __builtin_prefetch(item.link.newer)
                __builtin_prefetch(item.link.older)
                for line in range(2, min(item_bytes(item) // LINE_BYTES + 1, <size_t>MAX_LINES)):
                    __builtin_prefetch(<char*>item + line * LINE_BYTES)

    cdef void add(self, Item* item) noexcept:
        cdef Item** bucket = self._bucket_of(item.hash)
        item.chain = bucket[0]
        bucket[0] = item
        self.items += 1
        if self.items > self.buckets:
            self._split()

    cdef void remove(self, Item* item) noexcept:
        pointer_to(self._bucket_of(item.hash), item)[0] = item.chain
        self.items -= 1
        while self.buckets > max(2 * self.items, <size_t>SEGMENT_BUCKETS):
            self._merge()

    cdef void moved(self, Item* old, Item* item) noexcept:
        pointer_to(self._bucket_of(item.hash), old)[0] = item

    cdef Item** _bucket_of(self, uint32_t hashed) noexcept:
        cdef size_t number = hashed & self.mask
        return self.bucket(number if number < self.buckets else number & (self.mask >> 1))

    cdef bint _add_segment(self) noexcept:
        cdef size_t number = self.buckets // SEGMENT_BUCKETS
        cdef void* directory
        if number == self.directory_length:
            directory = realloc(self.segments, (2 * number + 1) * sizeof(Item**))
            if directory == NULL:
                return False
            self.segments = <Item***>directory
            self.directory_length = 2 * number + 1
        self.segments[number] = <Item**>calloc(SEGMENT_BUCKETS, sizeof(Item*))
        return self.segments[number] != NULL

    cdef void _split(self) noexcept:
        if self.buckets % SEGMENT_BUCKETS == 0 and not self._add_segment():
            return  # chains grow longer instead
        cdef Item** bucket = self.bucket(self.buckets & (self.mask >> 1))
        cdef Item* item = bucket[0]
        cdef Item* following
        bucket[0] = NULL
        self.buckets += 1
        if self.buckets > self.mask:
            self.mask = 2 * self.mask + 1
        while item != NULL:
            following = item.chain
            bucket = self._bucket_of(item.hash)
            item.chain = bucket[0]
            bucket[0] = item
            item = following

    cdef void _merge(self) noexcept:
        if self.buckets == (self.mask >> 1) + 1:
            self.mask >>= 1
        self.buckets -= 1
        cdef Item** last = self.bucket(self.buckets)
        pointer_to(self.bucket(self.buckets & (self.mask >> 1)), NULL)[0] = last[0]
        last[0] = NULL
        if self.buckets % SEGMENT_BUCKETS == 0:
            free(self.segments[self.buckets // SEGMENT_BUCKETS])


cdef inline void prefetch_header(Item* item) noexcept:
    __builtin_prefetch(item)
    __builtin_prefetch(<char*>item + LINE_BYTES)


cdef inline Item** pointer_to(Item** pointer, Item* item) noexcept:
    while pointer[0] != item:
        pointer = &pointer[0].chain
    return pointer
