cdef class Outcomes:
    cdef readonly object meter, shadowed
    cdef public object waited
    cdef object _costs, _late_hits, _noreply_failed
