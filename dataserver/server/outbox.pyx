"""The frames that wait for a connection's next write.

What a reply to a get or a put holds is written here, straight into the buffer. Anything else is
left to the msgpack library. The bytes are the same either way.
"""

cimport cython
from cpython.long cimport PyLong_AsLongLongAndOverflow
from libc.stdint cimport UINT32_MAX
from libc.stdlib cimport free, realloc
from libc.string cimport memcpy

from microfuge.core.net.frames import pack

cdef extern from "Python.h":
    const char* PyUnicode_AsUTF8AndSize(object text, Py_ssize_t* length) except NULL

cdef enum:
    HEADER_BYTES = 4
    FIRST_BYTES = 2048


@cython.final
cdef class Outbox:
    """It holds no memory while it is empty, since a server may have many idle connections."""

    def __dealloc__(self):
        free(self._data)

    cpdef Py_ssize_t add(self, tuple fields) except -1:
        """Add a frame, and return its size in bytes."""
        cdef Py_ssize_t start = self.size_bytes
        try:
            self._extend(HEADER_BYTES)
            self._put(fields)
        except BaseException:
            self.size_bytes = start
            raise
        write_big_endian(self._data + start, self.size_bytes - start - HEADER_BYTES, HEADER_BYTES)
        return self.size_bytes - start

    cpdef bytes take(self):
        """Return all the frames so far, and forget them."""
        cdef bytes frames = (<char*>self._data)[:self.size_bytes]
        free(self._data)
        self._data, self.size_bytes, self._capacity = NULL, 0, 0
        return frames

    cdef int _put(self, object field) except -1:
        cdef Py_ssize_t length
        cdef long long number
        cdef int overflow
        cdef const char* text
        if field is None or field is False or field is True:
            return self._put_tagged(0xC0 if field is None else 0xC2 + (field is True), 0, 0)
        if type(field) is bytes and len(<bytes>field) <= UINT32_MAX:
            length = len(<bytes>field)
            self._put_tagged(0xC4 + doublings(length), length, 1 << doublings(length))  # bin
            return self._put_raw(<bytes>field, length)
        if type(field) is int:
            number = PyLong_AsLongLongAndOverflow(field, &overflow)
            if 0 <= number <= 0x7F:  # fixint
                return self._put_tagged(number, 0, 0)
            if number > 0:  # uint
                return self._put_tagged(0xCC + doublings(number), number, 1 << doublings(number))
        elif type(field) is str:
            text = PyUnicode_AsUTF8AndSize(field, &length)
            if length <= 0x1F:  # fixstr
                self._put_tagged(0xA0 | length, 0, 0)
                return self._put_raw(text, length)
        elif type(field) is tuple and len(<tuple>field) <= 0x0F:  # fixarray
            self._put_tagged(0x90 | len(<tuple>field), 0, 0)
            for each in <tuple>field:
                self._put(each)
            return 0
        cdef bytes packed = pack(field)
        return self._put_raw(packed, len(packed))

    cdef int _put_tagged(self, uint8_t tag, uint64_t number, int width) except -1:
        cdef uint8_t* at = self._extend(1 + width)
        at[0] = tag
        write_big_endian(at + 1, number, width)
        return 0

    cdef int _put_raw(self, const char* data, Py_ssize_t count) except -1:
        memcpy(self._extend(count), data, count)
        return 0

    cdef uint8_t* _extend(self, Py_ssize_t count) except NULL:
        cdef Py_ssize_t capacity
        cdef void* data
        if self.size_bytes + count > self._capacity:
            capacity = max(self.size_bytes + count + FIRST_BYTES, 2 * self._capacity)
            data = realloc(self._data, capacity)
            if data == NULL:
                raise MemoryError
            self._data, self._capacity = <uint8_t*>data, capacity
        self.size_bytes += count
        return self._data + self.size_bytes - count


cdef inline int doublings(uint64_t number) noexcept:
    """Of one byte, until the number fits."""
    return (number > 0xFF) + (number > 0xFFFF) + (number > UINT32_MAX)


cdef inline void write_big_endian(uint8_t* at, uint64_t number, int width) noexcept:
    cdef int position
    for position in range(width):
        at[position] = number >> 8 * (width - 1 - position)
