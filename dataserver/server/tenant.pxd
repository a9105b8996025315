from microfuge.dataserver.server.calls cimport Call, Read
from microfuge.dataserver.storage.keyspace cimport Keyspace


cdef class TenantState:
    cdef dict __dict__
    cdef readonly Keyspace keyspace
    cdef readonly object account, followers, intake_flow, device_flow, use
    cdef readonly object sources, reads, writes
    cdef readonly list stalled
    cdef public double request_seconds, unbilled_out
    cdef public Py_ssize_t unbilled_requests, unbilled_in, calls, held_bytes, unread_bytes

    cdef note_received(self, Py_ssize_t size_bytes, double now)
    cdef bint is_in_memory(self, Call call, double now) except -1
    cdef Read next_from_memory(self, double now)
    cpdef Call next_call(self)
    cdef bint _is_readable(self) except -1
