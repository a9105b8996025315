"""Replies in the binary protocol. A quiet command hides its usual outcome, and never an error."""

cimport cython
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset, strlen

from microfuge.cache.protocol.binary_header cimport (
    BODY_LENGTH_AT, CAS_AT, EXTRAS_LENGTH_AT, HEADER_BYTES, KEY_LENGTH_AT, OPAQUE_AT, OPCODE_AT,
    REPLY_MAGIC, STATUS_AT, Code, write_big,
)
from microfuge.cache.protocol.buffer cimport Buffer, put
from microfuge.cache.protocol.codec cimport Writer
from microfuge.cache.protocol.request cimport (
    Op, Request, Result, Slice, Status, has_value, is_arithmetic, is_failure, is_retrieval,
)
from microfuge.cache.protocol.tokens cimport read_u64


cdef struct Reply:
    Code code
    uint64_t cas
    Slice extras, key, value


@cython.final
cdef class BinaryWriter(Writer):
    cdef int write(self, Buffer* out, Request* request, Result* result, double now) except -1:
        cdef Reply reply
        cdef char number[8]
        cdef uint64_t counter
        cdef Op op = request.op
        cdef Slice value = Slice(result.entry.value, result.entry.value_bytes)
        memset(&reply, 0, sizeof(Reply))
        reply.code = code_of(request, result.status)
        cdef bint miss = is_retrieval(op) and reply.code == Code.KEY_NOT_FOUND
        if request.quiet and (miss if is_retrieval(op) else reply.code == Code.SUCCESS):
            return 0
        if request.wants_key and (miss or reply.code == Code.SUCCESS):
            reply.key = request.key

        if reply.code != Code.SUCCESS:
            if not reply.key.length:
                reply.value = value if is_failure(result.status) else text(message(reply.code))
        elif is_retrieval(op) or op == Op.TOUCH:
            write_big(number, 4, result.entry.flags)
            reply.cas, reply.extras = result.entry.cas, Slice(&number[0], 4)
            if op != Op.TOUCH:
                reply.value = value
        elif has_value(op):
            reply.cas = result.entry.cas
        elif is_arithmetic(op):
            read_u64(value, &counter)
            write_big(number, 8, counter)
            reply.cas, reply.value = result.entry.cas, Slice(&number[0], 8)
        elif op == Op.STATS:
            put_stats(out, request, value.data[:value.length])
        elif op == Op.LOG_IN:
            reply.value = text("Authenticated")
        elif op in (Op.VERSION, Op.LIST_MECHANISMS):
            reply.value = value
        return put_reply(out, request, &reply)


cdef inline Slice text(const char* words) noexcept:
    return Slice(words, strlen(words))


cdef int put_reply(Buffer* out, Request* request, Reply* reply) except -1:
    cdef char header[HEADER_BYTES]
    cdef size_t body_bytes = reply.extras.length + reply.key.length + reply.value.length
    memset(header, 0, HEADER_BYTES)
    header[0] = <char>REPLY_MAGIC
    header[OPCODE_AT] = request.echo.data[OPCODE_AT]
    write_big(header + KEY_LENGTH_AT, 2, reply.key.length)
    write_big(header + EXTRAS_LENGTH_AT, 1, reply.extras.length)
    write_big(header + STATUS_AT, 2, reply.code)
    write_big(header + BODY_LENGTH_AT, 4, body_bytes)
    memcpy(header + OPAQUE_AT, request.echo.data + OPAQUE_AT, 4)
    write_big(header + CAS_AT, 8, reply.cas)
    put(out, header, HEADER_BYTES)
    put(out, reply.extras.data, reply.extras.length)
    put(out, reply.key.data, reply.key.length)
    return put(out, reply.value.data, reply.value.length)


cdef int put_stats(Buffer* out, Request* request, bytes lines) except -1:
    """Make a packet of each `STAT name value` in a text reply."""
    cdef Reply reply
    cdef bytes name, value
    memset(&reply, 0, sizeof(Reply))
    for line in lines.split(b"\r\n"):
        if line.startswith(b"STAT "):
            name, _, value = line.removeprefix(b"STAT ").partition(b" ")
            reply.key, reply.value = Slice(name, len(name)), Slice(value, len(value))
            put_reply(out, request, &reply)
    return 0


cdef Code code_of(Request* request, Status status) noexcept:
    if status == Status.DONE:
        return <Code>request.error_code
    if status == Status.NOT_FOUND or (status == Status.NOT_STORED and request.op == Op.REPLACE):
        return Code.KEY_NOT_FOUND
    if status == Status.EXISTS or (status == Status.NOT_STORED and request.op == Op.ADD):
        return Code.KEY_EXISTS
    if status == Status.NOT_STORED:
        return Code.ITEM_NOT_STORED
    if status == Status.NOT_NUMERIC:
        return Code.NON_NUMERIC_VALUE
    if status == Status.TOO_LARGE:
        return Code.VALUE_TOO_LARGE
    if status == Status.NO_MEMORY:
        return Code.OUT_OF_MEMORY
    if status == Status.UNKNOWN:
        return Code.UNKNOWN_COMMAND
    if status in (Status.UNAUTHENTICATED, Status.LOGIN_FAILED, Status.REFUSED):
        return Code.AUTH_ERROR
    return Code.BUSY if status == Status.REJECTED else Code.INTERNAL_ERROR


cdef const char* message(Code code) noexcept:
    """In memcached's words."""
    if code == Code.KEY_NOT_FOUND:
        return "Not found"
    if code == Code.KEY_EXISTS:
        return "Data exists for key."
    if code == Code.VALUE_TOO_LARGE:
        return "Too large."
    if code == Code.INVALID_ARGUMENTS:
        return "Invalid arguments"
    if code == Code.ITEM_NOT_STORED:
        return "Not stored."
    if code == Code.NON_NUMERIC_VALUE:
        return "Non-numeric server-side value for incr or decr"
    if code == Code.AUTH_ERROR:
        return "Auth failure."
    if code == Code.OUT_OF_MEMORY:
        return "Out of memory allocating item"
    return "Unknown command"
