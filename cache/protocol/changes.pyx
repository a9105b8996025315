"""What each write command does to a key. The cache and the gateway both decide here."""

from cpython.time cimport time
from libc.math cimport INFINITY, ceil
from libc.stdint cimport uint64_t

from microfuge.cache.protocol.buffer cimport put, put_number
from microfuge.cache.protocol.request cimport Op, Slice, has_value, is_arithmetic
from microfuge.cache.protocol.tokens cimport read_u64, skip

cdef enum:
    MAX_RELATIVE_EXPTIME = 30 * 24 * 60 * 60


cdef double expiry(int64_t exptime, double now) noexcept:
    """Turn memcached's exptime into a moment on the monotonic clock."""
    if exptime == 0:
        return INFINITY
    return now + (exptime if exptime <= MAX_RELATIVE_EXPTIME else exptime - time())


cdef int64_t seconds_left(double expires_at, double now) noexcept:
    """As a meta command reports it: -1 for never."""
    if expires_at == INFINITY:
        return -1
    # Less a microsecond, or rounding error would turn 5 s left into 6.
    return <int64_t>ceil(min(max(expires_at - now - 1e-6, 0), 2.0 ** 62))


cdef Status decide(
    Request* request, Entry* old, Result* result, Buffer* scratch, size_t max_bytes, double now
) except *:
    """Judge a request against the key's entry, NULL if absent. On DONE, the result's replaces it.

    That may borrow from the request, from `old` or from `scratch`. Its cas is the caller's job.
    """
    cdef Op op = request.op
    cdef Entry* new = &result.entry
    result.prior_expiry = old.expires_at if old else INFINITY
    result.created = old == NULL and request.creates
    if result.created:
        scratch.length = 0
        if is_arithmetic(op):
            put_number(scratch, request.initial)
        new[0] = Entry(scratch.data, scratch.length, 0, 0, expiry(request.create_exptime, now))
        if has_value(op):
            new.value, new.value_bytes = request.value.data, request.value.length
            new.flags = request.flags
        return Status.DONE

    if op == Op.ADD:
        if old != NULL:
            return Status.NOT_STORED
    elif old == NULL:
        if op in (Op.APPEND, Op.PREPEND) or (op == Op.REPLACE and not request.has_cas):
            return Status.NOT_STORED
        if op != Op.SET or request.has_cas:
            return Status.NOT_FOUND
    elif is_arithmetic(op) and old.value_bytes == 0:
        return Status.NOT_NUMERIC  # memcached says so before it looks at the cas
    elif request.has_cas and request.cas != old.cas:
        if not (op == Op.SET and request.invalidates and 0 < request.cas < old.cas):
            return Status.EXISTS
        # A late refresh is better than nothing, but earns the item no more time.
        new[0] = Entry(request.value.data, request.value.length, request.flags, 0, old.expires_at)
        return Status.DONE

    if op in (Op.SET, Op.ADD, Op.REPLACE) or request.empties:
        new[0] = Entry(
            request.value.data, request.value.length, request.flags, 0, expiry(request.exptime, now)
        )
        return Status.DONE
    new[0] = old[0]
    if op in (Op.TOUCH, Op.GET_AND_TOUCH) or request.has_exptime:
        new.expires_at = expiry(request.exptime, now)
    if op in (Op.TOUCH, Op.GET_AND_TOUCH, Op.DELETE):
        return Status.DONE
    return edit(request, new, scratch, max_bytes)


cdef Status edit(Request* request, Entry* entry, Buffer* scratch, size_t max_value_bytes) except *:
    cdef uint64_t number
    scratch.length = 0
    if is_arithmetic(request.op):
        if not read_counter(Slice(entry.value, entry.value_bytes), &number):
            return Status.NOT_NUMERIC
        if request.op == Op.INCR:
            put_number(scratch, number + request.delta)
        else:
            put_number(scratch, number - min(number, request.delta))
    elif entry.value_bytes + request.value.length > max_value_bytes:
        return Status.NOT_STORED
    elif request.op == Op.APPEND:
        put(scratch, entry.value, entry.value_bytes)
        put(scratch, request.value.data, request.value.length)
    else:
        put(scratch, request.value.data, request.value.length)
        put(scratch, entry.value, entry.value_bytes)
    entry.value, entry.value_bytes = scratch.data, scratch.length
    return Status.DONE


cdef bint read_counter(Slice value, uint64_t* number) noexcept:
    """As in memcached, the number is the first word, whatever white space is around it."""
    cdef size_t length = 0
    while value.length and value.data[0] in b" \t\r\n\v\f":
        skip(&value, 1)
    while length < value.length and value.data[length] not in b" \t\r\n\v\f":
        length += 1
    return read_u64(Slice(value.data, length), number)
