cimport cython


@cython.final
cdef class Inbox:
    cdef public long long max_frame_bytes
    cdef readonly Py_ssize_t size_bytes
    cdef bytearray _buffer
    cdef Py_ssize_t _start

    cpdef feed(self, data)
    cdef long long next_bytes(self) except -1
    cpdef list pop(self)
    cdef _drop_taken(self)
