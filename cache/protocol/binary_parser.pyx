"""Cuts the binary protocol's stream into requests.

As in memcached, a malformed packet ends the connection. The body of one that is only unknown or
too large is thrown away as it arrives.
"""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport UINT32_MAX
from libc.string cimport memset

from microfuge.cache.protocol.binary_header cimport (
    BODY_LENGTH_AT, CAS_AT, EXTRAS_LENGTH_AT, HEADER_BYTES, KEY_LENGTH_AT, OPCODE_AT, REQUEST_MAGIC,
    Code, read_big,
)
from microfuge.cache.protocol.codec cimport Parser
from microfuge.cache.protocol.request cimport Op, Request, Slice, has_key, has_value, is_arithmetic
from microfuge.cache.protocol.tokens cimport MAX_KEY_BYTES


cdef struct Command:
    Op op
    bint quiet
    bint wants_key


cdef Command COMMANDS[256]  # by opcode; NOTHING where there is none

for op, opcode, quiet_opcode, wants_key in [
    (Op.GET, 0x00, 0x09, False),
    (Op.SET, 0x01, 0x11, False),
    (Op.ADD, 0x02, 0x12, False),
    (Op.REPLACE, 0x03, 0x13, False),
    (Op.DELETE, 0x04, 0x14, False),
    (Op.INCR, 0x05, 0x15, False),
    (Op.DECR, 0x06, 0x16, False),
    (Op.QUIT, 0x07, 0x17, False),
    (Op.FLUSH, 0x08, 0x18, False),
    (Op.NOOP, 0x0A, None, False),
    (Op.VERSION, 0x0B, None, False),
    (Op.GET, 0x0C, 0x0D, True),
    (Op.APPEND, 0x0E, 0x19, False),
    (Op.PREPEND, 0x0F, 0x1A, False),
    (Op.STATS, 0x10, None, False),
    (Op.TOUCH, 0x1C, None, False),
    (Op.GET_AND_TOUCH, 0x1D, 0x1E, False),
    (Op.LIST_MECHANISMS, 0x20, None, False),
    (Op.LOG_IN, 0x21, None, False),
    (Op.LOG_IN, 0x22, None, False),
    (Op.GET_AND_TOUCH, 0x23, 0x24, True),
]:
    COMMANDS[opcode] = Command(op, False, wants_key)
    if quiet_opcode is not None:
        COMMANDS[quiet_opcode] = Command(op, True, wants_key)


@cython.final
cdef class BinaryParser(Parser):
    cdef size_t discard_bytes

    cdef size_t parse(self, Slice data, Request* request) noexcept:
        cdef size_t length
        memset(request, 0, sizeof(Request))
        request.deadline = INFINITY
        request.binary = True
        if self.discard_bytes:
            length = min(data.length, self.discard_bytes)
            self.discard_bytes -= length
            return length
        if <unsigned char>data.data[0] != REQUEST_MAGIC:
            request.fatal = True
            return data.length
        if data.length < HEADER_BYTES:
            return 0
        request.echo = Slice(data.data, HEADER_BYTES)
        return self._packet(data, request)

    cdef size_t _packet(self, Slice data, Request* request) noexcept:
        cdef Command command = COMMANDS[<unsigned char>data.data[OPCODE_AT]]
        cdef size_t extras_bytes = read_big(data.data + EXTRAS_LENGTH_AT, 1)
        cdef size_t key_bytes = read_big(data.data + KEY_LENGTH_AT, 2)
        cdef size_t body_bytes = read_big(data.data + BODY_LENGTH_AT, 4)
        if extras_bytes + key_bytes > body_bytes:
            return refuse(request, Code.UNKNOWN_COMMAND, fatal=True)
        if key_bytes > MAX_KEY_BYTES:
            return refuse(request, Code.INVALID_ARGUMENTS, fatal=True)
        if command.op == Op.NOTHING:
            self.discard_bytes = body_bytes
            return refuse(request, Code.UNKNOWN_COMMAND, fatal=False)
        cdef size_t value_bytes = body_bytes - extras_bytes - key_bytes
        if not is_well_formed(command.op, extras_bytes, key_bytes, value_bytes):
            return refuse(request, Code.INVALID_ARGUMENTS, fatal=True)

        cdef size_t value_start = HEADER_BYTES + extras_bytes + key_bytes
        cdef bint fits = value_bytes <= self.max_value_bytes
        if data.length < value_start + (value_bytes if fits else 0):
            return 0
        request.op, request.quiet, request.wants_key = command.op, command.quiet, command.wants_key
        request.key = Slice(data.data + value_start - key_bytes, key_bytes)
        if fits:
            request.value = Slice(data.data + value_start, value_bytes)
            read_arguments(data.data, extras_bytes, request)
            return value_start + value_bytes
        self.discard_bytes = value_bytes
        if command.op == Op.SET:
            request.op = Op.OVERSIZED
        else:
            refuse(request, Code.VALUE_TOO_LARGE, fatal=False)
        return value_start


cdef size_t refuse(Request* request, Code code, bint fatal) noexcept:
    request.op, request.error_code, request.fatal = Op.INVALID, code, fatal
    return HEADER_BYTES


cdef bint is_well_formed(Op op, size_t extras_bytes, size_t key_bytes, size_t value_bytes) noexcept:
    if op != Op.STATS and (key_bytes > 0) != (has_key(op) or op == Op.LOG_IN):
        return False
    if value_bytes and not (has_value(op) or op == Op.LOG_IN):
        return False
    if op in (Op.SET, Op.ADD, Op.REPLACE):
        return extras_bytes == 8
    if is_arithmetic(op):
        return extras_bytes == 20
    if op in (Op.TOUCH, Op.GET_AND_TOUCH):
        return extras_bytes == 4
    return extras_bytes == 0 or (op == Op.FLUSH and extras_bytes == 4)


cdef void read_arguments(const char* header, size_t extras_bytes, Request* request) noexcept:
    cdef const char* extras = header + HEADER_BYTES
    if extras_bytes == 4:
        request.exptime = read_big(extras, 4)
    elif extras_bytes == 8:
        request.flags = read_big(extras, 4)
        request.exptime = read_big(extras + 4, 4)
    elif extras_bytes == 20:
        request.delta = read_big(extras, 8)
        request.initial = read_big(extras + 8, 8)
        request.create_exptime = read_big(extras + 16, 4)
        request.creates = request.create_exptime != UINT32_MAX

    if Op.SET <= request.op <= Op.DELETE:
        request.cas = read_big(header + CAS_AT, 8)
        request.has_cas = request.cas != 0
        if request.has_cas and request.op in (Op.ADD, Op.REPLACE):
            request.op = Op.SET
    elif request.op == Op.QUIT and not request.quiet:
        request.op, request.fatal = Op.NOOP, True  # it is acknowledged first
