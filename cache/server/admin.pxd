from libc.stdint cimport uint64_t

from microfuge.cache.storage.pool cimport MemoryPool
from microfuge.cache.protocol.request cimport Slice
from microfuge.cache.storage.table cimport Table


cdef bytes resize(MemoryPool pool, uint64_t megabytes)
cdef bytes describe(Table table, Slice key, double now)
