"""Replies to meta commands, other than errors. Flags come back in the order that they were sent."""

from libc.stdint cimport int64_t

from microfuge.cache.protocol.buffer cimport put, put_field, put_text
from microfuge.cache.protocol.changes cimport expiry, seconds_left
from microfuge.cache.storage.item cimport CLAIMED, FETCHED, STALE
from microfuge.cache.protocol.request cimport (
    Op, Slice, Status, has_value, is_arithmetic, is_retrieval,
)
from microfuge.cache.protocol.tokens cimport next_word, read_i64, skip


cdef int write_meta(Buffer* out, Request* request, Result* result, double now) except -1:
    cdef bint retrieval = is_retrieval(request.op)
    cdef bint done = result.status == Status.DONE
    if request.op == Op.NOOP:
        put_text(out, "MN")
    elif request.op == Op.INSPECT:
        write_description(out, request, result)
    elif request.quiet and done != retrieval and (has_value(request.op) or not result.created):
        return 0
    elif done and request.wants_value and not is_unchanged(request, result):
        put_field(out, "VA ", result.entry.value_bytes)
        echo_flags(out, request, result, now)
        put_text(out, "\r\n")
        put(out, result.entry.value, result.entry.value_bytes)
    else:
        put_text(out, code(result.status, retrieval))
        echo_flags(out, request, result, now)
    return put_text(out, "\r\n")


cdef int echo_opaque(Buffer* out, Request* request) except -1:
    cdef Slice token, flags = flags_of(request)
    while flags.length:
        token = next_word(&flags)
        if token.data[0] == c'O':
            return put_word(out, token)
    return 0


cdef inline bint is_unchanged(Request* request, Result* result) noexcept:
    return request.only_if_changed and request.cas == result.entry.cas


cdef inline Slice flags_of(Request* request) noexcept:
    """With a set's length before them, which is no flag and so is passed over."""
    cdef Slice line = request.echo
    skip(&line, request.sent_key_bytes)
    while line.length and line.data[0] == c' ':
        skip(&line, 1)
    return line


cdef inline int put_word(Buffer* out, Slice word) except -1:
    put_text(out, " ")
    return put(out, word.data, word.length)


cdef inline const char* code(Status status, bint retrieval) noexcept:
    if status == Status.DONE:
        return "HD"
    if status == Status.NOT_FOUND:
        return "EN" if retrieval else "NF"
    return "EX" if status == Status.EXISTS else "NS"


cdef int write_description(Buffer* out, Request* request, Result* result) except -1:
    if result.status != Status.DONE:
        return put_text(out, "EN")
    put_text(out, "ME")
    put_word(out, Slice(request.echo.data, request.sent_key_bytes))
    return put_word(out, Slice(result.entry.value, result.entry.value_bytes))


cdef int echo_flags(Buffer* out, Request* request, Result* result, double now) except -1:
    cdef Slice token, flags = flags_of(request)
    cdef char flag
    cdef int64_t exptime = 0
    cdef bint done = result.status == Status.DONE
    cdef bint hit = done and is_retrieval(request.op)
    cdef bint has_item = hit or (done and is_arithmetic(request.op))
    # memcached applies flags from left to right, so `t T50` shows the expiry from before.
    cdef double expires_at = result.entry.expires_at
    if request.has_exptime or result.created:
        expires_at = result.prior_expiry

    while flags.length:
        token = next_word(&flags)
        flag = token.data[0]
        if flag == c'O':
            put_word(out, token)
        elif flag == c'k':
            put_text(out, " k")
            put(out, request.echo.data, request.sent_key_bytes)
            put_text(out, " b" if request.base64 else "")
        elif flag == c'c' and (has_item or has_value(request.op)):
            put_field(out, " c", result.entry.cas if done else 0)
            if request.has_loader:  # which tells a client that this is not stock memcached
                put_text(out, " L")
        elif flag == c's' and has_value(request.op):
            put_field(out, " s", result.entry.value_bytes if done else request.value.length)
        elif flag == c't' and has_item:
            put_seconds(out, seconds_left(expires_at, now))
        elif flag == c'T' or (flag == c'N' and result.created):
            read_i64(Slice(token.data + 1, token.length - 1), &exptime)
            expires_at = expiry(exptime, now)
        elif hit:
            echo_item_flag(out, flag, result)

    if hit and (result.won or result.prior_marks & (CLAIMED | STALE)):
        put_text(out, " Z" if result.prior_marks & CLAIMED else "")
        put_text(out, " X" if result.prior_marks & STALE else "")
        put_text(out, " W" if result.won else "")
    return 0


cdef inline int put_seconds(Buffer* out, int64_t seconds) except -1:
    return put_text(out, " t-1") if seconds < 0 else put_field(out, " t", seconds)


cdef inline int echo_item_flag(Buffer* out, char flag, Result* result) except -1:
    if flag == c'f':
        put_field(out, " f", result.entry.flags)
    elif flag == c's':
        put_field(out, " s", result.entry.value_bytes)
    elif flag == c'h':
        put_field(out, " h", result.prior_marks & FETCHED != 0)
    elif flag == c'l':
        put_field(out, " l", result.idle_seconds)
    return 0
