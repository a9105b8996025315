cimport cython
from libc.stdint cimport uint8_t, uint64_t


@cython.final
cdef class Outbox:
    cdef readonly Py_ssize_t size_bytes
    cdef uint8_t* _data
    cdef Py_ssize_t _capacity

    cpdef Py_ssize_t add(self, tuple fields) except -1
    cpdef bytes take(self)
    cdef int _put(self, object field) except -1
    cdef int _put_tagged(self, uint8_t tag, uint64_t number, int width) except -1
    cdef int _put_raw(self, const char* data, Py_ssize_t count) except -1
    cdef uint8_t* _extend(self, Py_ssize_t count) except NULL
