"""Replies in the text protocol: the classic ones, and every error."""

cimport cython

from microfuge.cache.protocol.buffer cimport Buffer, discard, put, put_field, put_text
from microfuge.cache.protocol.codec cimport Writer
from microfuge.cache.protocol.meta_replies cimport echo_opaque, write_meta
from microfuge.cache.protocol.request cimport (
    Op, Request, Result, Status, has_key, is_failure, is_retrieval,
)

cdef enum:
    MAX_HELD_BYTES = 1024 * 1024  # of one multi-get's values; past it they are sent as they come


@cython.final
cdef class TextWriter(Writer):
    """A gateway holds back a multi-get's values until it knows that no key has failed.

    A client that has seen a value may wait for END. It would then take the next reply's.
    """

    # Of the retrieval that is being answered.
    cdef bytes failure  # an earlier key's
    cdef size_t start   # where its part of `out` begins
    cdef Buffer held    # its part of earlier turns
    cdef bint streaming

    def __dealloc__(self):
        discard(&self.held)

    cdef int hold_back(self, Buffer* out) except -1:
        if self.streaming or self.held.length + out.length - self.start > MAX_HELD_BYTES:
            self.streaming = True
            self._put_back(out)
        else:
            put(&self.held, out.data + self.start, out.length - self.start)
            out.length = self.start
        self.start = 0
        return 0

    cdef int write(self, Buffer* out, Request* request, Result* result, double now) except -1:
        if self.spoiled:
            return 0
        if request.meta:
            if not write_error(out, request, result):
                return write_meta(out, request, result, now)
            if request.unordered:
                echo_opaque(out, request)
            return put_text(out, "\r\n")
        if is_retrieval(request.op) and result.status != Status.UNAUTHENTICATED:
            return self._retrieval(out, request, result)
        if request.quiet or request.more_keys:
            return 0  # errors too: a stray line would be read as the next command's reply
        if not write_error(out, request, result):
            write_classic(out, request, result)
        return put_text(out, "\r\n")

    cdef int _retrieval(self, Buffer* out, Request* request, Result* result) except -1:
        if not self.mid_reply:
            self.start, self.streaming = out.length, False
        if result.status == Status.DONE:
            put_text(out, "VALUE ")
            put(out, request.key.data, request.key.length)
            put_field(out, " ", result.entry.flags)
            put_field(out, " ", result.entry.value_bytes)
            if request.wants_cas:
                put_field(out, " ", result.entry.cas)
            put_text(out, "\r\n")
            put(out, result.entry.value, result.entry.value_bytes)
            put_text(out, "\r\n")
        elif is_failure(result.status) and self.failure is None:
            self.failure = result.entry.value[:result.entry.value_bytes]

        self.mid_reply = request.more_keys
        if request.more_keys:
            return 0
        if self.error_alone:
            out.length = self.start
            discard(&self.held)
            self.error_alone, self.spoiled = False, self.streaming
        self._put_back(out)
        if self.failure is None:
            return put_text(out, "END\r\n")
        # Clients stop reading at an error, so it takes the place of END.
        put_text(out, "SERVER_ERROR ")
        put(out, self.failure, len(self.failure))
        self.failure = None
        return put_text(out, "\r\n")

    cdef inline int _put_back(self, Buffer* out) except -1:
        """No other reply comes inside this one, so what is held goes before all of `out`."""
        if self.held.length:
            put(&self.held, out.data, out.length)
            out.length = 0
            put(out, self.held.data, self.held.length)
            discard(&self.held)
        return 0


cdef bint write_error(Buffer* out, Request* request, Result* result) except -1:
    if result.status == Status.UNAUTHENTICATED:
        put_text(out, "CLIENT_ERROR unauthenticated")
    elif result.status == Status.LOGIN_FAILED:
        put_text(out, "CLIENT_ERROR authentication failure")
    elif request.op == Op.INVALID:
        put_text(out, request.error)
    elif is_failure(result.status):
        put_text(out, "SERVER_ERROR ")
        put(out, result.entry.value, result.entry.value_bytes)
    elif result.status == Status.REFUSED:
        put(out, result.entry.value, result.entry.value_bytes)
    elif result.status == Status.TOO_LARGE:
        put_text(out, "SERVER_ERROR object too large for cache")
    elif result.status == Status.NO_MEMORY:
        put_text(out, "SERVER_ERROR out of memory storing object")
    elif result.status == Status.NOT_NUMERIC:
        put_text(out, "CLIENT_ERROR cannot increment or decrement non-numeric value")
    else:
        return False
    return True


cdef int write_classic(Buffer* out, Request* request, Result* result) except -1:
    cdef Op op = request.op
    if result.status == Status.NOT_FOUND:
        return put_text(out, "NOT_FOUND" if has_key(op) else "ERROR")
    if result.status == Status.NOT_STORED:
        return put_text(out, "NOT_STORED")
    if result.status == Status.EXISTS:
        return put_text(out, "EXISTS")
    if op in (Op.INCR, Op.DECR, Op.STATS, Op.VERSION):
        put_text(out, "VERSION " if op == Op.VERSION else "")
        return put(out, result.entry.value, result.entry.value_bytes)
    if op == Op.DELETE:
        return put_text(out, "DELETED")
    if op == Op.TOUCH:
        return put_text(out, "TOUCHED")
    return put_text(out, "STORED" if has_key(op) else "OK")
