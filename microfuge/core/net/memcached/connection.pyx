"""One async connection, which carries many calls at once.

A call stays in `in_flight` until its reply comes, even if its caller has left. No reply can then
reach the wrong caller, and a cancellation costs no connection.
"""

import select

from microfuge.core.net.memcached.protocol import FRESH_S, SERVER_FULL
from microfuge.core.net.memcached.replies import BadReply
from microfuge.core.net.memcached.requests import read_token
from microfuge.core.deadlines import NO_DEADLINE

cimport cython
from cpython.bytes cimport PyBytes_FromFormat
from cpython.time cimport monotonic
from libc.math cimport INFINITY

from microfuge.core.net.memcached.replies cimport Parser, Reply


@cython.final
cdef class PendingCall:
    cdef readonly object future, deadline
    cdef readonly bytes request
    cdef public object on_unheard
    cdef public double expires_at
    cdef readonly double sent_at
    cdef public int rank
    cdef public bint resent

    def __init__(self, future, bytes request not None, deadline, timeout):
        self.future = future
        self.request = request
        self.deadline = deadline
        self.expires_at = INFINITY if timeout is None else monotonic() + <double>timeout
        self.rank = -1

    def fail(self, error):
        if not self.future.done():
            self.future.set_exception(error)


@cython.final
cdef class MemcachedConnection:
    cdef readonly dict in_flight
    cdef readonly double heard_at
    cdef readonly bint closed, turned_away
    cdef public object on_replies, on_lost
    cdef object transport
    cdef Parser parser
    cdef Py_ssize_t serial

    def __init__(self):
        self.in_flight = {}
        self.parser = Parser()

    def connection_made(self, transport):
        self.transport = transport

    def send(self, list calls):
        cdef double now = monotonic()
        cdef list parts = []
        cdef PendingCall call
        cdef bytes no_token = read_token(NO_DEADLINE, now), token
        for call in calls:
            if call.future.done():
                continue
            self.serial += 1
            self.in_flight[self.serial] = call
            call.sent_at = now
            parts.append(call.request)
            if call.deadline is not None:
                token = no_token if call.deadline is NO_DEADLINE else read_token(call.deadline, now)
                parts.append(PyBytes_FromFormat(" %s O%zd\r\n", <char*>token, self.serial))
        self.transport.write(b"".join(parts))

    def data_received(self, data):
        cdef Reply reply
        cdef PendingCall call
        try:
            replies = self.parser.feed(bytes(data))
        except BadReply as error:
            return self.close(str(error))
        for reply in replies:
            if reply.failed and not self.heard_at and reply.line == SERVER_FULL:
                self.turned_away = True
                return self.close("the server has too many open connections")
            serial = next(iter(self.in_flight), 0) if reply.opaque < 0 else reply.opaque
            call = self.in_flight.pop(serial, None)
            if call is None:
                return self.close("the server sent a reply that nothing asked for")
            if not call.future.done():
                call.future.set_result(reply)
            elif call.on_unheard is not None:
                call.on_unheard(reply)
            # memcached takes the value of a write that it could not parse for further commands.
            if reply.failed and reply.code != b"SERVER_ERROR" and call.request.count(b"\n") > 1:
                return self.close("the server could not parse an earlier request")
        if replies:
            self.heard_at = monotonic()
            if self.on_replies is not None:
                self.on_replies()

    def eof_received(self):
        self.close("the server closed the connection")

    def connection_lost(self, error):
        self.close("the connection was lost")

    def pause_writing(self):
        """The limit on calls in flight already bounds what is unsent."""

    def resume_writing(self):
        pass

    def is_stale(self):
        if self.transport.is_closing():
            return True
        if self.in_flight or not self.heard_at or monotonic() - self.heard_at < FRESH_S:
            return False
        poll = select.poll()
        poll.register(self.transport.get_extra_info("socket").fileno(), select.POLLIN)
        return bool(poll.poll(0))

    def close(self, cause="the connection was closed"):
        if self.closed:
            return
        self.closed = True
        if self.transport is not None:
            self.transport.abort()
        calls = list(self.in_flight.values())
        self.in_flight.clear()
        if self.on_lost is not None:
            self.on_lost(self, calls, cause)
