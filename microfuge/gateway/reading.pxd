from microfuge.pipeline.reads cimport Reads
from microfuge.pipeline.waiters cimport Waiter


cdef class ReadPath:
    cdef public object cache, waits_on, on_failure
    cdef public set pending
    cdef public Reads reads
    cdef public double timeout


cdef class PendingRead:
    cdef public object call
    cdef ReadPath _path
    cdef Waiter _waiter
    cdef bint _cancelled

    cdef void _look_again(self, deadline)
    cdef void _fetch(self, deadline)
    cdef void _end(self, answer)


cpdef finish(call, status, entry)
