"""The bytes of a connection, left unparsed until its tenant's turn.

A request is a flat msgpack array, and this reads nothing else: nested arrays would make many times
their size in objects. The msgpack library takes longer to set up each call than this does to parse.
"""

cimport cython
from cpython.bytearray cimport PyByteArray_AS_STRING
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from microfuge.core.net.frames import ProtocolError
from microfuge.dataserver.wire import MAX_KEYS

cdef enum:
    HEADER_BYTES = 4

cdef uint64_t MAX_FIELDS = MAX_KEYS + 2


cdef struct Cursor:
    const uint8_t* at
    const uint8_t* end


@cython.final
cdef class Inbox:
    """Takes frames apart one at a time, and can tell without parsing whether one is whole."""

    def __init__(self, long long max_frame_bytes):
        self.max_frame_bytes = max_frame_bytes
        self._buffer = bytearray()

    cpdef feed(self, data):
        if self._start:
            self._drop_taken()
        self._buffer += data
        self.size_bytes += len(data)

    cdef long long next_bytes(self) except -1:
        """How much must be here for the next frame to be whole."""
        if self.size_bytes < HEADER_BYTES:
            return HEADER_BYTES
        cdef long long length = big_endian(untaken(self), HEADER_BYTES)
        if length > self.max_frame_bytes:
            raise ProtocolError(f"a frame is larger than {self.max_frame_bytes} bytes")
        return HEADER_BYTES + length

    cpdef list pop(self):
        """Return the next message, if it is whole."""
        cdef long long size_bytes = self.next_bytes()
        if self.size_bytes < size_bytes:
            return None
        cdef Cursor body = Cursor(untaken(self) + HEADER_BYTES, untaken(self) + size_bytes)
        self._start += size_bytes
        self.size_bytes -= size_bytes
        try:
            message = read_message(&body)
        except ValueError:
            raise ProtocolError(
                f"a frame is not a flat msgpack array of up to {MAX_FIELDS} fields"
            ) from None
        if self._start > self.size_bytes:
            self._drop_taken()
        return message

    cdef _drop_taken(self):
        del self._buffer[:self._start]
        self._start = 0


cdef inline const uint8_t* untaken(Inbox inbox) noexcept:
    return <const uint8_t*>PyByteArray_AS_STRING(inbox._buffer) + inbox._start


cdef inline uint64_t big_endian(const uint8_t* data, int width) noexcept:
    cdef uint64_t number = 0
    cdef int position
    for position in range(width):
        number = number << 8 | data[position]
    return number


cdef inline const uint8_t* take(Cursor* body, uint64_t count) except NULL:
    """Every byte is read through here, so that none is read past the frame."""
    if count > <uint64_t>(body.end - body.at):
        raise ValueError
    body.at += count
    return body.at - count


cdef inline uint64_t read_number(Cursor* body, int width) except? 0xFF:
    return big_endian(take(body, width), width)


cdef list read_message(Cursor* body):
    cdef uint8_t tag = take(body, 1)[0]
    cdef uint64_t count
    if 0x90 <= tag <= 0x9F:  # fixarray
        count = tag & 0x0F
    elif tag == 0xDC or tag == 0xDD:  # array 16 and 32
        count = read_number(body, 2 << tag - 0xDC)
    else:
        raise ValueError
    if count > MAX_FIELDS:
        raise ValueError
    message = [read_field(body) for _ in range(count)]
    if body.at != body.end:
        raise ValueError
    return message


cdef object read_field(Cursor* body):
    cdef uint8_t tag = take(body, 1)[0]
    cdef uint64_t length
    cdef int unused_bits
    if tag <= 0x7F or tag >= 0xE0:  # fixint
        return <signed char>tag
    if 0xA0 <= tag <= 0xBF or 0xD9 <= tag <= 0xDB:  # fixstr, and str 8 to 32
        length = tag & 0x1F if tag <= 0xBF else read_number(body, 1 << tag - 0xD9)
        return (<const char*>take(body, length))[:length].decode("utf-8")
    if 0xC4 <= tag <= 0xC6:  # bin 8 to 32
        length = read_number(body, 1 << tag - 0xC4)
        return (<const char*>take(body, length))[:length]
    if 0xCC <= tag <= 0xCF:  # uint 8 to 64
        return read_number(body, 1 << tag - 0xCC)
    if 0xD0 <= tag <= 0xD3:  # int 8 to 64
        unused_bits = 64 - (8 << tag - 0xD0)
        return <int64_t>(read_number(body, 1 << tag - 0xD0) << unused_bits) >> unused_bits
    if tag == 0xCA or tag == 0xCB:
        return read_float(body, 4 << tag - 0xCA)
    if tag == 0xC2 or tag == 0xC3:
        return tag == 0xC3
    if tag == 0xC0:
        return None
    raise ValueError


cdef double read_float(Cursor* body, int width) except? -1:
    cdef uint64_t bits = read_number(body, width)
    cdef uint32_t low_bits = <uint32_t>bits
    cdef float single
    cdef double number
    if width == sizeof(single):
        memcpy(&single, &low_bits, sizeof(single))
        return single
    memcpy(&number, &bits, sizeof(number))
    return number
