"""When each piece of a connection's input arrived, so that a request that waits knows its age."""

from collections import deque

cimport cython

cdef enum:
    MAX_PIECES = 1024


@cython.final
cdef class InputTimes:
    cdef int add(self, size_t length, double arrived_at, bint others_wait) except -1:
        """`others_wait` says that whole requests from earlier pieces may still be unparsed."""
        if others_wait:
            if self.earlier is None:
                self.earlier = deque()
            self.earlier.append((self.received_bytes, self.latest))
        else:
            self.earlier = None
        self.received_bytes += length
        self.latest = arrived_at
        return 0

    cdef double arrival(self, size_t bytes_after) except? 0:
        """Return when a request's last byte came, and forget the pieces before it."""
        cdef uint64_t end
        while self.earlier is not None and len(self.earlier):
            end, arrived_at = self.earlier[0]
            if self.received_bytes - bytes_after <= end:
                return arrived_at
            self.earlier.popleft()
        return self.latest

    cdef bint is_full(self) except -1:
        return self.earlier is not None and len(self.earlier) >= MAX_PIECES
