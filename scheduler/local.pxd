cimport cython

from microfuge.scheduler.handle cimport TicketHandle
from microfuge.scheduler.policy.queue cimport TicketQueue
from microfuge.scheduler.policy.ticket cimport Ticket


cdef class ClockedQueue(TicketQueue):
    cdef bint _is_watched

    cpdef void watch(self)


cdef class LocalHandle(TicketHandle):
    cdef public object request
    cdef public Ticket ticket
    cdef ClockedQueue _queue
    cdef object _pages

    @cython.locals(queue=ClockedQueue)
    cdef _verdict(self, now, deadline, page)
