from cpython.mem cimport PyMem_RawFree, PyMem_RawRealloc
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, strlen


# Bytes that grow at the end. All zeros is a valid empty buffer.
cdef struct Buffer:
    char* data
    size_t length
    size_t capacity


cdef inline int put(Buffer* buffer, const char* data, size_t length) except -1:
    cdef size_t needed = buffer.length + length
    cdef void* grown
    if needed > buffer.capacity:
        needed = max(needed, 2 * buffer.capacity, <size_t>1024)
        grown = PyMem_RawRealloc(buffer.data, needed)
        if grown == NULL:
            raise MemoryError
        buffer.data, buffer.capacity = <char*>grown, needed
    if length:
        memcpy(buffer.data + buffer.length, data, length)
        buffer.length += length
    return 0


cdef inline int put_text(Buffer* buffer, const char* text) except -1:
    return put(buffer, text, strlen(text))


cdef inline int put_number(Buffer* buffer, uint64_t number) except -1:
    cdef char digits[20]
    cdef int start = 20
    while number or start == 20:
        start -= 1
        digits[start] = c'0' + number % 10
        number //= 10
    return put(buffer, digits + start, 20 - start)


cdef inline int put_field(Buffer* buffer, const char* label, uint64_t number) except -1:
    put_text(buffer, label)
    return put_number(buffer, number)


cdef inline void discard(Buffer* buffer) noexcept:
    PyMem_RawFree(buffer.data)
    buffer[0] = Buffer(NULL, 0, 0)
