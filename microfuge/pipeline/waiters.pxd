cimport cython


cdef class Waiter:
    cdef readonly bytes key
    cdef readonly object deadline, class_name, batch
    cdef readonly bint is_waiting
    cdef public object lease, on_leave
    cdef public bint accepted
    cdef public long refusals
    cdef public list page
    cdef public dict timeouts
    cdef object _on_answer

    @cython.locals(other=Waiter)
    cpdef hear(self, verdict)
    cpdef finish(self, answer)
    cpdef end(self, answer)
    cdef void _leave(self, bint given_up)
