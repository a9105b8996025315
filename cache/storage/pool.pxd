cimport cython

from microfuge.cache.storage.arena cimport Arena


cdef struct Account:
    size_t used_bytes
    size_t share_bytes
    double weight
    int place  # among the borrowers, or -1


@cython.final
cdef class MemoryPool:
    cdef Arena arena
    cdef readonly list tables
    cdef public bint shared  # by several tenants now; `tables` also has those that have left
    cdef readonly size_t limit_bytes, used_bytes
    cdef Account* accounts
    cdef int* borrowers
    cdef int count, borrower_count, next_borrower, richest
    cdef double total_weight
    cdef bint shares_stale

    cdef int open_account(self, object table, double weight) except -1
    cdef int set_weight(self, int owner, double weight) except -1
    cdef void add(self, int owner, Py_ssize_t size_bytes) noexcept
    cdef int debtor(self, int owner, size_t charge) noexcept
    cdef void _divide(self) noexcept
