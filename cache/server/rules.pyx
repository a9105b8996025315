"""A setting by key prefix, such as a deadline. The longest matching prefix wins."""

cimport cython
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.string cimport memcmp


@cython.final
cdef class PrefixRules:
    def __cinit__(self, values):
        """Take numbers by prefix. The empty prefix gives the default."""
        cdef bytes prefix
        self.prefixes = sorted(values, key=len, reverse=True)
        self.rules = <Rule*>PyMem_Malloc(len(self.prefixes) * sizeof(Rule))
        if self.rules == NULL:
            raise MemoryError
        for prefix in self.prefixes:
            self.rules[self.count] = Rule(Slice(prefix, len(prefix)), values[prefix])
            self.count += 1

    def __dealloc__(self):
        PyMem_Free(self.rules)

    cdef double find(self, Slice key, double default) noexcept:
        cdef Slice prefix
        for number in range(self.count):
            prefix = self.rules[number].prefix
            if prefix.length <= key.length and memcmp(prefix.data, key.data, prefix.length) == 0:
                return self.rules[number].value
        return default
