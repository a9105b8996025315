cdef class MissCosts:
    cdef object _queues
    cdef list _misses, _missed
    cdef double _shed, _costliest
    cdef long _since_update
    cdef dict _seconds
    cdef readonly bint has_discounts
