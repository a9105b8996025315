cimport cython


cdef class Timeouts:
    cdef dict _by_step

    @cython.locals(now=double)
    cpdef dict add(self, item, double seconds)
