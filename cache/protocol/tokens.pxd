# Words and numbers in a command line.

from libc.stdint cimport INT64_MAX, UINT32_MAX, UINT64_MAX, int64_t, uint32_t, uint64_t
from libc.string cimport memcmp, strlen

from microfuge.cache.protocol.request cimport INVALID, Request, Slice

cdef enum:
    MAX_KEY_BYTES = 250
    MAX_STATED_BYTES = 0x7FFFFFFF - 2  # to memcached, a longer body is a malformed line


cdef inline void skip(Slice* text, size_t length) noexcept:
    text.data += length
    text.length -= length


cdef inline Slice next_word(Slice* line) noexcept:
    """Take a word and the spaces around it off `line`. The word is empty at the end."""
    while line.length and line.data[0] == c' ':
        skip(line, 1)
    # Most words are too short to repay a call to memchr.
    cdef Slice word = Slice(line.data, 0)
    while word.length < line.length and line.data[word.length] != c' ':
        word.length += 1
    skip(line, word.length)
    while line.length and line.data[0] == c' ':
        skip(line, 1)
    return word


cdef inline bint is_word(Slice word, const char* text) noexcept:
    return word.length == strlen(text) and memcmp(word.data, text, word.length) == 0


cdef inline bint read_u64(Slice word, uint64_t* number) noexcept:
    cdef unsigned char digit
    if word.length and word.data[0] == c'+':
        skip(&word, 1)
    number[0] = 0
    for position in range(word.length):
        digit = word.data[position] - c'0'
        if digit > 9 or (position >= 19 and number[0] > (UINT64_MAX - digit) // 10):
            return False
        number[0] = number[0] * 10 + digit
    return word.length > 0


cdef inline bint read_u32(Slice word, uint32_t* number) noexcept:
    cdef uint64_t wide
    if not read_u64(word, &wide) or wide > UINT32_MAX:
        return False
    number[0] = <uint32_t>wide
    return True


cdef inline bint read_length(Slice word, uint32_t* length) noexcept:
    return read_u32(word, length) and length[0] <= MAX_STATED_BYTES


cdef inline bint read_i64(Slice word, int64_t* number) noexcept:
    cdef uint64_t size
    cdef bint negative = word.length and word.data[0] == c'-'
    skip(&word, negative)
    if not read_u64(word, &size) or size > <uint64_t>INT64_MAX:
        return False
    number[0] = -<int64_t>size if negative else <int64_t>size
    return True


cdef inline void refuse(Request* request, const char* error) noexcept:
    request.op = INVALID
    request.error = error


cdef inline void refuse_format(Request* request) noexcept:
    refuse(request, "CLIENT_ERROR bad command line format")
