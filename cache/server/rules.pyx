"""Deadlines for requests that carry none: the longest matching key prefix wins."""

cimport cython
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport INFINITY
from libc.string cimport memcmp


@cython.final
cdef class DeadlineRules:
    def __cinit__(self, deadlines):
        """Take seconds by prefix. The empty prefix gives the default."""
        cdef bytes prefix
        self.prefixes = sorted(deadlines, key=len, reverse=True)
        self.rules = <Rule*>PyMem_Malloc(len(self.prefixes) * sizeof(Rule))
        if self.rules == NULL:
            raise MemoryError
        for prefix in self.prefixes:
            self.rules[self.count] = Rule(Slice(prefix, len(prefix)), deadlines[prefix])
            self.count += 1

    def __dealloc__(self):
        PyMem_Free(self.rules)

    cdef void apply(self, Request* request) noexcept:
        cdef Slice prefix
        if request.deadline != INFINITY:
            return
        for number in range(self.count):
            prefix = self.rules[number].prefix
            if prefix.length <= request.key.length:
                if memcmp(prefix.data, request.key.data, prefix.length) == 0:
                    request.deadline = self.rules[number].deadline
                    request.hard = True
                    return
