"""Parses, executes and replies from buffers with no byte to spare, so that any over-read shows.

A connection cannot do that: `bytes` end in a hidden NUL, and its own buffer grows by doubling.
"""

from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

from microfuge.cache.protocol.buffer cimport Buffer, discard
from microfuge.cache.protocol.codec cimport Parser, Writer
from microfuge.cache.protocol.request cimport Op, Request, Result, Slice
from microfuge.cache.server.service cimport Service


def feed(Parser parser, Service service, Writer writer, pieces):
    """Return the replies. Each request comes a hundredth of a second after the last."""
    cdef Buffer out = Buffer(NULL, 0, 0)
    cdef Request request
    cdef Result result
    cdef bytes unread = b""
    cdef char* data
    cdef size_t used, length, size
    cdef double now = 0
    cdef bint ended = False
    for piece in pieces:
        unread += piece
        used, size = 0, len(unread)
        data = <char*>malloc(size)
        memcpy(data, <char*>unread, size)
        while used < size and not ended:
            length = parser.parse(Slice(data + used, size - used), &request)
            assert length <= size - used, "the parser took more than it was given"
            if length == 0:
                break
            used += length
            ended = request.fatal or request.op == Op.QUIT
            if request.op not in (Op.NOTHING, Op.QUIT):
                now += 0.01
                service.execute(&request, &result, now)
                writer.write(&out, &request, &result, now)
        free(data)
        unread = unread[used:]
    replies = out.data[:out.length]
    discard(&out)
    return replies
