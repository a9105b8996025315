cdef class PendingWrite:
    cdef readonly object call
    cdef object _on_end, _status
    cdef list _followers
