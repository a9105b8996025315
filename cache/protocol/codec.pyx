"""What a wire format provides. Each connection has its own parser and writer."""


cdef class Parser:
    def __init__(self, size_t max_value_bytes):
        self.max_value_bytes = max_value_bytes

    cdef size_t parse(self, Slice data, Request* request) noexcept:
        """Read one request from the front of `data`, and return the bytes that it took.

        0 asks for the same bytes again with more after them. The request borrows from `data`.
        """
        return 0


cdef class Writer:
    cdef int write(self, Buffer* out, Request* request, Result* result, double now) except -1:
        """Append the reply. `mid_reply` is left set while no other reply may come between."""
        raise NotImplementedError

    cdef int hold_back(self, Buffer* out) except -1:
        """Take the unfinished reply out of `out`, which is about to be sent and emptied."""
        raise NotImplementedError
