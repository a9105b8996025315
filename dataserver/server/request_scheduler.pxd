cimport cython

from microfuge.dataserver.server.tenant cimport TenantState


cdef class RequestScheduler:
    cdef readonly object queue
    cdef double _link_rate, _in_free_at, _out_free_at
    cdef object _in_threads, _loop
    cdef bint _scheduled

    cpdef wake(self, TenantState tenant)

    @cython.locals(now=double, started_at=double)
    cpdef _serve(self)

    @cython.locals(seconds=double, cost=double, count=Py_ssize_t, taken=Py_ssize_t)
    cdef _take_turn(self, TenantState tenant, double now)
