cimport cython

cdef Py_ssize_t _HEADER_BYTES, _SMALL_FRAME_BYTES


cdef class Inbox:
    cdef public long long max_frame_bytes
    cdef readonly Py_ssize_t size_bytes
    cdef bytearray _buffer
    cdef Py_ssize_t _start

    cpdef feed(self, data)

    @cython.locals(length=cython.longlong, at=Py_ssize_t)
    cdef long long next_bytes(self) except -1
    cpdef list pop(self)
    cdef _drop_taken(self)
