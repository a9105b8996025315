from libc.stdint cimport uint64_t

from microfuge.cache.protocol.request cimport Op, Request, Status, has_value


# Named as memcached's `stats` names them.
cdef struct Counters:
    uint64_t cmd_get, cmd_set, cmd_flush, cmd_touch, cmd_meta
    uint64_t get_hits, get_misses, touch_hits, touch_misses, delete_hits, delete_misses
    uint64_t incr_hits, incr_misses, decr_hits, decr_misses, cas_hits, cas_misses, cas_badval
    uint64_t store_too_large, store_no_memory, bytes_read, bytes_written, conn_yields


cdef inline void count_write(Counters* counters, Request* request, Status status) noexcept:
    cdef Op op = request.op
    cdef bint hit = status == Status.DONE
    cdef bint miss = status == Status.NOT_FOUND
    counters.cmd_meta += request.meta
    counters.store_too_large += status == Status.TOO_LARGE
    counters.store_no_memory += status == Status.NO_MEMORY
    if has_value(op):
        counters.cmd_set += 1
        if request.has_cas:
            counters.cas_hits += hit
            counters.cas_misses += miss
            counters.cas_badval += status == Status.EXISTS
    elif op == Op.DELETE:
        counters.delete_hits += hit
        counters.delete_misses += miss
    elif op == Op.INCR:
        counters.incr_hits += hit
        counters.incr_misses += miss
    elif op == Op.DECR:
        counters.decr_hits += hit
        counters.decr_misses += miss
    elif op in (Op.TOUCH, Op.GET_AND_TOUCH):
        counters.cmd_touch += 1
        counters.touch_hits += hit
        counters.touch_misses += miss
