"""One blocking connection, used by one call at a time. A timeout covers the whole call."""

import ssl

from pymemcache import MemcacheUnexpectedCloseError, MemcacheUnknownError

from microfuge.core.net.memcached.protocol import FRESH_S
from microfuge.core.net.memcached.replies import BadReply

cimport cython
from cpython.time cimport monotonic
from libc.math cimport INFINITY

from microfuge.core.net.memcached.replies cimport Parser

cdef extern from "poll.h":
    enum: POLLIN

    struct pollfd:
        int fd
        short events, revents

    int poll(pollfd* fds, unsigned long count, int timeout_ms)

cdef enum:
    RECEIVE_BYTES = 65536
    MAX_RAW_BYTES = 64 * 1024 * 1024

# Setting a socket's timeout is a system call, so one that is this close is left alone.
cdef double TIMEOUT_SLACK_S = 0.001


@cython.final
cdef class Link:
    cdef readonly object sock
    cdef public double give_up_at, used_at, classic_until
    cdef public set writers
    cdef public bint wrote, has_meta
    cdef double timeout_s
    cdef Parser parser
    cdef list replies  # parsed and not yet taken, last first

    def __init__(self):
        self.writers = set()

    def __del__(self):
        self.close()

    def attach(self, sock):
        self.sock = sock
        self.parser = Parser()
        self.replies = []
        self.timeout_s = -1
        self.has_meta = False

    def close(self):
        sock, self.sock = self.sock, None
        self.writers.clear()
        self.wrote = False
        if sock is not None:
            sock.close()

    def begin(self, double give_up_at, double idle_timeout_s):
        cdef double now = monotonic(), idle_s = now - self.used_at
        if self.sock is not None:
            if 0 < idle_timeout_s < idle_s or (idle_s >= FRESH_S and self._has_input()):
                self.close()
        self.give_up_at, self.used_at = give_up_at, now

    def send(self, request):
        self._ready().sendall(request)

    def reply(self):
        while not self.replies:
            try:
                self.replies = self.parser.feed(self._receive())
            except BadReply as error:
                raise MemcacheUnknownError(str(error)) from None
            self.replies.reverse()
        return self.replies.pop()

    def read_until(self, bytes end):
        data, searched = bytearray(), 0
        while (found := data.find(end, searched)) < 0:
            if data.endswith(b"\r\n") and data.startswith((b"ERROR", b"CLIENT_ERR", b"SERVER_ERR")):
                return bytes(data[:-2])
            if len(data) > MAX_RAW_BYTES:
                raise MemcacheUnknownError("the reply is above 64 MB")
            searched = max(len(data) - len(end), 0)
            data += self._receive()
        self.used_at = 0  # More may follow, so the next call must check.
        return bytes(data[:found])

    cdef bint _has_input(self) except -1:
        """Whether the server has hung up, or has sent what nobody asked for."""
        cdef pollfd watched = pollfd(self.sock.fileno(), POLLIN, 0)
        if poll(&watched, 1, 0) == 0:
            return False
        self.timeout_s = -1
        try:  # It may be only TLS's own messages.
            self.sock.settimeout(0)
            self.sock.recv(1)
        except OSError as error:
            return not isinstance(error, (BlockingIOError, ssl.SSLWantReadError))
        return True

    cdef bytes _receive(self):
        if data := self._ready().recv(RECEIVE_BYTES):
            return data
        raise MemcacheUnexpectedCloseError("the server closed the connection")

    cdef object _ready(self):
        cdef double left_s = self.give_up_at - monotonic()
        if left_s <= 0:
            raise TimeoutError("timed out")
        if not left_s - TIMEOUT_SLACK_S <= self.timeout_s <= left_s + TIMEOUT_SLACK_S:
            self.sock.settimeout(None if left_s == INFINITY else left_s)
            self.timeout_s = left_s
        return self.sock
