cimport cython


cdef class _Drift:
    cdef double evidence
    cdef long samples

    cdef bint add(self, double deviation) except -1


cdef class LatencyModel:
    cdef readonly double mean, spread
    cdef object _recent
    cdef list _sorted
    cdef double _sum, _squares, _log_sum, _log_squares
    cdef _Drift _slower, _faster

    cpdef double quantile(self, double share) except? -1
    cpdef bint add(self, double latency) except -1

    @cython.locals(centre=double, spread=double, deviation=double)
    cdef long _samples_since_change(self, double latency) except -1

    @cython.locals(logarithm=double)
    cdef void _tally(self, double latency, int sign)


cdef (double, double) _moments(long count, double total, double squares)
