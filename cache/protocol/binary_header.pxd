# The 24 bytes that start each packet of the binary protocol. Numbers are big-endian.

from libc.stdint cimport uint64_t

cdef enum:
    REQUEST_MAGIC = 0x80
    REPLY_MAGIC = 0x81

    # Where each field starts.
    OPCODE_AT = 1
    KEY_LENGTH_AT = 2
    EXTRAS_LENGTH_AT = 4
    STATUS_AT = 6
    BODY_LENGTH_AT = 8
    OPAQUE_AT = 12
    CAS_AT = 16
    HEADER_BYTES = 24


cdef enum Code:
    SUCCESS = 0x00
    KEY_NOT_FOUND = 0x01
    KEY_EXISTS = 0x02
    VALUE_TOO_LARGE = 0x03
    INVALID_ARGUMENTS = 0x04
    ITEM_NOT_STORED = 0x05
    NON_NUMERIC_VALUE = 0x06
    AUTH_ERROR = 0x20
    UNKNOWN_COMMAND = 0x81
    OUT_OF_MEMORY = 0x82
    INTERNAL_ERROR = 0x84
    BUSY = 0x85


cdef inline uint64_t read_big(const char* data, int width) noexcept:
    cdef uint64_t number = 0
    cdef int position
    for position in range(width):
        number = number << 8 | <unsigned char>data[position]
    return number


cdef inline void write_big(char* data, int width, uint64_t number) noexcept:
    cdef int position
    for position in range(width):
        data[position] = <char>(number >> 8 * (width - 1 - position))
