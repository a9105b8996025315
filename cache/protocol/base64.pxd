# Python's decoder would allocate, and this runs on the way to a hit.

from libc.stdint cimport uint32_t

from microfuge.cache.protocol.request cimport Slice


cdef inline int sextet(char letter) noexcept:
    if c'A' <= letter <= c'Z':
        return letter - c'A'
    if c'a' <= letter <= c'z':
        return letter - c'a' + 26
    if c'0' <= letter <= c'9':
        return letter - c'0' + 52
    return 62 if letter == c'+' else 63 if letter == c'/' else -1


cdef inline size_t decode_base64(Slice text, char* decoded) noexcept:
    """Return the length of what was decoded, which is shorter than `text`, or 0 if it is bad."""
    cdef uint32_t bits = 0
    cdef size_t position, length = 0
    cdef int value
    if text.length == 0 or text.length % 4:
        return 0
    for _ in range(2):
        text.length -= text.data[text.length - 1] == c'='
    for position in range(text.length):
        value = sextet(text.data[position])
        if value < 0:
            return 0
        bits = bits << 6 | value
        if position % 4:
            decoded[length] = <char>(bits >> (6 - 2 * (position % 4)))
            length += 1
    return length
