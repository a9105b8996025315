cimport cython

from microfuge.dataserver.server.calls cimport Call, Read, Write
from microfuge.dataserver.server.tenant cimport TenantState

cdef double HELD_UP_SECONDS


cdef class Workers:
    cdef dict __dict__
    cdef object _ran
    cdef dict _in_threads
    cdef bint _watching

    cdef run(self, TenantState tenant, Call call, double now)

    @cython.locals(started_at=double, now=double)
    cdef read_here(self, TenantState tenant, Read call)
    cpdef _left_thread(self, TenantState tenant, Call call, usage, outcome)
