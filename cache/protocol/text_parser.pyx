"""Cuts the text protocol's stream into requests.

- A retrieval of several keys comes out one key at a time, so that its reply can be paused.
- A refused command's body is thrown away as it arrives: never buffered, never run.
- Where the stream is split makes no difference.
"""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport int64_t
from libc.string cimport memchr, memcmp, memset

from microfuge.cache.protocol.classic_commands cimport parse_classic
from microfuge.cache.protocol.codec cimport Parser
from microfuge.cache.protocol.meta_commands cimport parse_meta
from microfuge.cache.protocol.request cimport Op, Request, Slice, is_retrieval
from microfuge.cache.protocol.tokens cimport next_word, refuse

cdef enum:
    MAX_LINE_BYTES = 8192
    MAX_RETRIEVAL_LINE_BYTES = 2 * 1024 * 1024


cdef inline size_t line_limit(Slice data) noexcept:
    if data.length >= 3:
        if memcmp(data.data, b"get", 3) == 0 or memcmp(data.data, b"gat", 3) == 0:
            return MAX_RETRIEVAL_LINE_BYTES
    return MAX_LINE_BYTES


@cython.final
cdef class TextParser(Parser):
    cdef size_t searched_bytes  # of an unfinished line, so that a slow sender costs linear time
    cdef bint discarding
    cdef size_t discard_bytes
    cdef Request retrieval      # the command whose keys are being handed out
    cdef size_t keys_bytes, line_end_bytes

    cdef size_t parse(self, Slice data, Request* request) noexcept:
        if self.keys_bytes:
            return self._next_key(data.data, request)
        memset(request, 0, sizeof(Request))
        request.deadline = INFINITY
        if self.discarding:
            return self._discard(data)

        cdef size_t limit = line_limit(data)
        cdef const char* newline = <const char*>memchr(
            data.data + self.searched_bytes, c'\n', min(data.length, limit) - self.searched_bytes
        )
        if newline == NULL and data.length < limit:
            self.searched_bytes = data.length
            return 0
        self.searched_bytes = 0
        if newline == NULL:
            refuse(request, "CLIENT_ERROR line too long")
            request.fatal = True
            return data.length
        return self._command(data, newline + 1 - data.data, request)

    cdef size_t _command(self, Slice data, size_t line_bytes, Request* request) noexcept:
        cdef Slice line = Slice(data.data, line_bytes - 1)
        if line.length and line.data[line.length - 1] == c'\r':
            line.length -= 1
        cdef Slice name = next_word(&line)
        cdef int64_t body_bytes
        if name.length == 2 and name.data[0] == c'm':
            body_bytes = parse_meta(name.data[1], line, request)
        else:
            body_bytes = parse_classic(name, line, request)

        if body_bytes >= 0:
            return self._body(data, line_bytes, body_bytes, request)
        if request.meta or not is_retrieval(request.op):
            return line_bytes
        cdef size_t keys_start = request.key.data - data.data
        self.retrieval = request[0]
        self.keys_bytes = request.key.length
        self.line_end_bytes = line_bytes - keys_start - self.keys_bytes
        return keys_start + self._next_key(request.key.data, request)

    cdef size_t _next_key(self, const char* start, Request* request) noexcept:
        cdef Slice keys = Slice(start, self.keys_bytes)
        request[0] = self.retrieval
        request.key = next_word(&keys)
        request.more_keys = keys.length > 0
        self.keys_bytes = keys.length
        return keys.data - start + (0 if request.more_keys else self.line_end_bytes)

    cdef size_t _body(self, Slice data, size_t start, size_t length, Request* request) noexcept:
        if request.op == Op.INVALID:
            pass
        elif length > self.max_value_bytes:
            if request.meta or (request.op == Op.SET and not request.has_cas):
                request.op = Op.OVERSIZED
            else:
                refuse(request, "SERVER_ERROR object too large for cache")
        elif data.length < start + length + 2:
            return 0
        elif memcmp(data.data + start + length, b"\r\n", 2) == 0:
            request.value = Slice(data.data + start, length)
            return start + length + 2
        else:
            refuse(request, "CLIENT_ERROR bad data chunk")
        self.discarding = True
        self.discard_bytes = length
        return start

    cdef size_t _discard(self, Slice data) noexcept:
        """Drop the stated length, then the rest of the line."""
        cdef size_t length = min(data.length, self.discard_bytes)
        self.discard_bytes -= length
        cdef const char* newline = <const char*>memchr(
            data.data + length, c'\n', data.length - length
        )
        if newline == NULL:
            return data.length
        self.discarding = False
        return newline + 1 - data.data
