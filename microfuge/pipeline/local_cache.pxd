cimport cython


cdef object _digest(bytes value, flags)


cdef class LocalCache:
    cdef public double stale_ttl
    cdef public object following
    cdef object _costs, _classifier, _table, _serials
    cdef readonly object _changed
    cdef double _fill_ttl, _absent_ttl
    cdef Py_ssize_t _max_value_bytes

    @cython.locals(now=double, drop_at=double, expires_at=double)
    cpdef fill(self, bytes key, entry, budget, double asked_at, lease, class_name)
    cdef object _discount(self, class_name)
