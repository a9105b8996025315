"""Cuts a server's stream into replies. Where the stream is split makes no difference."""

cimport cython
from libc.stdint cimport UINT64_MAX, int64_t, uint64_t
from libc.string cimport memchr, memcmp

cdef enum:
    MAX_LINE_BYTES = 8192
    MAX_VALUE_BYTES = 1024 * 1024 * 1024  # memcached's own ceiling
    MAX_STATS_BYTES = 16 * 1024 * 1024


class BadReply(Exception):
    """The stream is not memcached's protocol, and cannot be followed any further."""


@cython.final
@cython.no_gc
cdef class Reply:
    def token(self, bytes letter):
        for word in self.line.split()[1:]:
            if word.startswith(letter):
                return word[1:]
        return None


cdef struct Span:
    const char* data
    Py_ssize_t length


cdef inline Span next_word(Span* rest) noexcept:
    cdef const char* space = <const char*>memchr(rest.data, c' ', rest.length)
    cdef Span word = Span(rest.data, rest.length if space == NULL else space - rest.data)
    cdef Py_ssize_t taken = word.length + (space != NULL)
    rest.data += taken
    rest.length -= taken
    return word


cdef bint read_number(Span word, Py_ssize_t start, uint64_t* number) noexcept:
    cdef uint64_t total = 0, digit
    cdef Py_ssize_t at
    for at in range(start, word.length):
        digit = <uint64_t>(word.data[at] - c'0')
        if digit > 9 or total > (UINT64_MAX - digit) // 10:
            return False
        total = total * 10 + digit
    number[0] = total
    return word.length > start


cdef uint64_t number(Span word, Py_ssize_t start=0) except? 0:
    cdef uint64_t found = 0
    if not read_number(word, start, &found):
        raise BadReply("a reply has a malformed number")
    return found


cdef Py_ssize_t value_length(Span word) except -1:
    cdef uint64_t length = number(word)
    if length > MAX_VALUE_BYTES:
        raise BadReply("a reply has a value above 1 GB")
    return length


cdef inline void read_opaque(Reply reply, Span word) noexcept:
    cdef uint64_t opaque = 0
    if word.length and word.data[0] == c'O' and read_number(word, 1, &opaque):
        reply.opaque = <int64_t>opaque


cdef int read_meta_flags(Reply reply, Span rest) except -1:
    cdef Span word
    while rest.length:
        word = next_word(&rest)
        if word.length == 0:
            continue
        if word.data[0] == c'f':
            reply.flags = number(word, 1)
        elif word.data[0] == c'c':
            reply.cas = number(word, 1)
        elif word.data[0] == c'W':
            reply.won = True
        elif word.data[0] == c'Z':
            reply.claimed = True
        elif word.data[0] == c'X':
            reply.stale = True
        elif word.data[0] == c'L':
            reply.knows_loaders = True
        else:
            read_opaque(reply, word)
    reply.leased = (reply.won or reply.claimed) and not reply.stale
    return 0


cdef Py_ssize_t read_line(Reply reply, Span rest) except -2:
    """Fill `reply`, and return the length of the value that follows, or -1 for none."""
    cdef Py_ssize_t length = -1
    reply.line = rest.data[:rest.length]
    reply.opaque = -1
    cdef Span word = next_word(&rest)
    reply.code = word.data[:word.length]
    if word.length == 2 and reply.code in (b"VA", b"EN", b"HD", b"NF", b"NS", b"EX"):
        if word.data[0] == c'V':
            length = value_length(next_word(&rest))
        read_meta_flags(reply, rest)
    elif reply.code == b"VALUE":
        word = next_word(&rest)
        reply.key = word.data[:word.length]
        reply.flags = number(next_word(&rest))
        length = value_length(next_word(&rest))
        if rest.length:
            reply.cas = number(next_word(&rest))
    elif reply.code in (b"ERROR", b"CLIENT_ERROR", b"SERVER_ERROR"):
        reply.failed = True
        while rest.length:
            word = next_word(&rest)
        read_opaque(reply, word)
        if reply.opaque != -1:
            reply.line = reply.line.rpartition(b" ")[0]
    reply.leased &= length == 0
    reply.hit = length >= 0 and not reply.leased
    return length


@cython.final
cdef class Parser:
    def __init__(self):
        self.unread = bytearray()
        self.stats = bytearray()

    cpdef list feed(self, bytes data):
        cdef list replies = []
        cdef Py_ssize_t used
        if not self.unread:
            used = self._parse(data, len(data), replies)
            if used < len(data):
                self.unread += data[used:]
        else:
            self.unread += data
            if len(self.unread) >= self.needed_bytes:
                used = self._parse(self.unread, len(self.unread), replies)
                del self.unread[:used]
        return replies

    cdef Py_ssize_t _parse(self, const char* data, Py_ssize_t size, list replies) except -1:
        cdef Py_ssize_t start = 0, end, length
        cdef const char* newline
        cdef Reply reply
        self.needed_bytes = 0
        while start < size:
            newline = <const char*>memchr(data + start, c'\n', min(size - start, MAX_LINE_BYTES))
            if newline == NULL:
                if size - start >= MAX_LINE_BYTES:
                    raise BadReply("a reply has a line above 8 KB")
                break
            end = newline + 1 - data
            if end - start < 2 or newline[-1] != c'\r':
                raise BadReply("a reply's line does not end in CRLF")
            reply = Reply.__new__(Reply)
            length = read_line(reply, Span(data + start, end - start - 2))
            if length >= 0:
                if size < end + length + 2:
                    self.needed_bytes = end + length + 2 - start
                    break
                if memcmp(data + end + length, b"\r\n", 2):
                    raise BadReply("a reply's value is not of the stated length")
                reply.value = data[end:end + length]
                end += length + 2
                replies.append(reply)
            elif reply.code in (b"STAT", b"ITEM", b"PREFIX"):
                self.stats += data[start:end]
                if len(self.stats) > MAX_STATS_BYTES:
                    raise BadReply("a reply has over 16 MB of stats")
            else:
                reply.value = b""
                if self.stats:
                    reply.value, self.stats = bytes(self.stats), bytearray()
                replies.append(reply)
            start = end
        return start
