cimport cython
from libc.stdint cimport uint64_t

from microfuge.cache.server.counters cimport Counters
from microfuge.cache.storage.eviction cimport RANGES
from microfuge.cache.storage.item cimport Item
from microfuge.cache.protocol.request cimport Op, Request, Result, Status
from microfuge.cache.server.gate cimport Gate
from microfuge.cache.server.rules cimport PrefixRules
from microfuge.cache.storage.table cimport Table


@cython.final
cdef class Service:
    cdef readonly Table table
    cdef readonly object backend
    cdef public Gate gate          # a gateway's way to its backend
    cdef readonly object loaders   # a plain cache's, once a read has named a loader
    cdef public object open_loaders  # makes them; while it is None, L tokens are ignored
    cdef readonly dict loads       # the loaders' own, by key; each is told of its key's writes
    cdef readonly Counters counters
    cdef readonly uint64_t range_hits[RANGES]
    cdef readonly uint64_t range_misses[RANGES]
    cdef readonly size_t max_value_bytes
    cdef public bint flush_allowed, dump_allowed
    cdef dict quiet_writes  # the backend's task for each key's latest, until that ends
    cdef PrefixRules deadlines
    cdef object stats
    cdef uint64_t last_cas

    cdef bint execute(self, Request* request, Result* result, double now) except -1
    cdef bint has_quiet_write(self, Request* request) except -1
    cdef bint allows(self, Op op) noexcept
    cdef void answered(self, Request* request, Status status, double now) noexcept
    cdef bint _refuse_for_gateway(self, Request* request, Result* result) except -1
    cdef bint _get(self, Request* request, Result* result, double now) except -1
    cdef int _meet_loader(self, Request* request, Result* result) except -1
    cdef int _tell_load(self, Request* request, Result* result) except -1
    cdef int _write(self, Request* request, Result* result, double now) except -1
    cdef void _store(self, Request* request, Result* result, Item* old, double now) noexcept
    cdef int _server_command(self, Request* request, Result* result, double now) except -1
    cdef int _flush(self, Request* request, Result* result, double now) except -1
