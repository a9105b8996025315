cdef class TicketHandle:
    cdef public object node
    cdef public bint has_turn, dropped
    cdef object _on_turn

    cpdef when_turn(self, on_turn)
    cpdef end_wait(self, bint granted)
