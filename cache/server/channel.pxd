cimport cython


@cython.final
cdef class Channel:
    cdef object transport, tls, handshake_timer
    cdef int socket
    cdef bint buffered  # the transport may hold bytes that must go first

    cdef bytes decode(self, bytes data)
    cdef bint is_ready(self) except -1
    cdef bint has_ended(self) except -1
    cdef bint is_silent(self) except -1
    cdef bytes take_rest(self)
    cdef int send(self, const char* data, size_t length) except -1
    cdef int close(self) except -1
    cdef void release(self) noexcept
    cdef int _send_raw(self, const char* data, size_t length) except -1
    cdef int _send_records(self) except -1
