"""One client connection: bytes in, parse, execute, reply, bytes out.

Whenever it cannot go on (the client is not reading, the backlog is full, its turn is used up),
it stops reading the socket. That is what bounds its memory.
"""

from asyncio import get_running_loop

cimport cython
from cpython.time cimport monotonic
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memmove

from microfuge.cache.server.backlog cimport Backlog
from microfuge.cache.protocol.binary_header cimport REQUEST_MAGIC
from microfuge.cache.protocol.buffer cimport Buffer, discard, put
from microfuge.cache.server.call cimport Call, copy_request
from microfuge.cache.protocol.codec cimport Parser, Writer
from microfuge.cache.storage.index cimport hash_key
from microfuge.cache.server.login cimport Login
from microfuge.cache.protocol.request cimport Op, Request, Result, Slice, has_value, is_retrieval
from microfuge.cache.server.service cimport Service

from microfuge.cache.protocol.binary_parser import BinaryParser
from microfuge.cache.protocol.binary_writer import BinaryWriter
from microfuge.cache.protocol.text_parser import TextParser
from microfuge.cache.protocol.text_writer import TextWriter

cdef extern from "sys/socket.h":
    int MSG_NOSIGNAL
    Py_ssize_t send(int, const void*, size_t, int) noexcept

cdef enum:
    TURN_REQUESTS = 512
    TURN_REPLY_BYTES = 256 * 1024
    WRITE_RUN = 16
    MAX_LOGIN_BYTES = 2048

# A client that has stopped sending is usually gone, and its reads would load the store for nothing.
HALF_CLOSED_SECONDS = 1.0

# Replies are handed to the transport before any other connection runs, so all can share this.
cdef Buffer out
cdef uint64_t last_batch = 0


cdef inline Slice rest(Slice data, size_t used) noexcept:
    return Slice(data.data + used, data.length - used)


cdef inline bint can_wait(Request* request) noexcept:
    """Say whether it is a write that stays good while the next request is parsed."""
    return has_value(request.op) and not request.base64  # a decoded key is in the parser


@cython.final
cdef class ClientConnection:
    cdef object listener, loop, timer
    cdef readonly object transport
    cdef readonly Service service  # None until the client has said who it is
    cdef Login login
    cdef Parser parser             # None until the first byte
    cdef Writer writer
    cdef Backlog backlog
    cdef Buffer unread
    cdef size_t unread_start
    cdef readonly double received_at
    cdef uint64_t batch            # the multi-get that is being parsed, or 0
    cdef int socket                # its descriptor, or -1 under TLS
    cdef bint buffered, reading, writable, scheduled, half_closed, ended, closed

    def __init__(self, listener):
        self.listener = listener
        self.loop = get_running_loop()
        self.reading = self.writable = True

    def __dealloc__(self):
        discard(&self.unread)

    def connection_made(self, transport):
        self.transport = transport
        self.service = self.listener.open_service
        if self.service is None:
            self.login = Login(self.listener)
        plain = transport.get_extra_info("sslcontext") is None
        self.socket = transport.get_extra_info("socket").fileno() if plain else -1
        self.received_at = monotonic()
        if self.listener.admit(self):
            self.backlog = Backlog(self._schedule)
        else:
            transport.write(b"ERROR Too many open connections\r\n")
            self._close()

    def connection_lost(self, error):
        self.closed = True
        self.listener.forget(self)
        discard(&self.unread)
        if self.timer is not None:
            self.timer.cancel()
        if self.backlog is not None:
            self.backlog.abandon()
            self.backlog = None

    def data_received(self, bytes data not None):
        cdef size_t used, length = len(data)
        if self.parser is None and length:
            self._choose_protocol(data[0])
        if self.service is not None:
            self.service.counters.bytes_read += length
        self.received_at = monotonic()
        if self.unread.length:
            self._compact_unread()
            put(&self.unread, data, length)
            self._resume()
        else:
            used = self._turn(Slice(data, length), self.received_at)
            put(&self.unread, <char*>data + used, length - used)

    def eof_received(self):
        self.half_closed = True
        self.reading = False
        self._schedule()
        return self.transport.can_write_eof()  # TLS cannot stay half open

    def pause_writing(self):
        self.writable = False

    def resume_writing(self):
        self.writable = True
        self._schedule()

    def finish(self):
        """Take no more requests, answer those under way, and close."""
        self.ended = True
        self._schedule()

    def abort(self):
        self.closed = True
        self.transport.abort()

    def _schedule(self):
        if not self.scheduled:
            self.scheduled = True
            self.loop.call_soon(self._scheduled_turn)

    def _scheduled_turn(self):
        self.scheduled = False
        try:
            self._resume()
        except BaseException:
            self.abort()  # as the transport does when data_received fails
            raise

    cdef int _choose_protocol(self, int first_byte) except -1:
        protocol = self.listener.protocol
        limit = MAX_LOGIN_BYTES if self.service is None else self.service.max_value_bytes
        if protocol == "binary" or (protocol == "auto" and first_byte == REQUEST_MAGIC):
            self.parser, self.writer = BinaryParser(limit), BinaryWriter()
        else:
            self.parser, self.writer = TextParser(limit), TextWriter()
        return 0

    cdef int _resume(self) except -1:
        cdef Slice data = Slice(
            self.unread.data + self.unread_start, self.unread.length - self.unread_start
        )
        # A transport that has failed closes its socket before it tells us.
        if not (self.closed or self.transport.is_closing()):
            self.unread_start += self._turn(data, monotonic())
        if self.unread_start == self.unread.length:
            discard(&self.unread)
            self.unread_start = 0
        return 0

    cdef void _compact_unread(self) noexcept:
        if self.unread_start:
            self.unread.length -= self.unread_start
            memmove(self.unread.data, self.unread.data + self.unread_start, self.unread.length)
            self.unread_start = 0

    cdef size_t _turn(self, Slice data, double now) except? 0:
        """Do what can be done in one turn of the event loop, and return the bytes used."""
        cdef Request request
        cdef size_t length, used = 0
        cdef int steps = 0
        cdef bint wants_input = False
        out.length = 0
        while self.writable:
            if out.length >= TURN_REPLY_BYTES or (steps >= TURN_REQUESTS and not self._mid_batch()):
                if self.service is not None:
                    self.service.counters.conn_yields += 1
                self._schedule()
                break
            steps += 1
            if self.backlog.length and self.backlog.write_next(self.writer, &out, now):
                continue
            if self.ended or self.backlog.is_full():
                break
            length = 0
            if used < data.length:
                length = self.parser.parse(rest(data, used), &request)
            if length == 0:
                wants_input = True
                self.ended = self.half_closed
                break
            used += length
            if used < data.length and can_wait(&request) and self._is_plain_cache():
                used += self._handle_writes(&request, rest(data, used), now, &steps)
            else:
                self._handle(&request, now)

        if out.length:
            if self.service is not None:
                self.service.counters.bytes_written += out.length
            self._send()
        self._settle(wants_input)
        return used

    cdef int _send(self) except -1:
        """Go straight to the socket while the transport holds nothing that must go first."""
        cdef Py_ssize_t sent = 0
        if self.buffered:
            self.buffered = self.transport.get_write_buffer_size() > 0
        if self.socket >= 0 and not self.buffered:
            sent = max(send(self.socket, out.data, out.length, MSG_NOSIGNAL), 0)
        if <size_t>sent < out.length:  # the transport also meets any error again, and handles it
            self.buffered = True
            self.transport.write(out.data[sent:out.length])
        return 0

    cdef bint _mid_batch(self) noexcept:
        """A multi-get's misses reach the backend in one turn, so that it can judge them whole."""
        return self.batch != 0 and self.backlog.length != 0

    cdef uint64_t _batch_of(self, Request* request) noexcept:
        """Return the number of the multi-get that this request is part of, or 0.

        A multi-get is a `get` of several keys, or quiet reads up to the request that ends them.
        """
        global last_batch
        cdef uint64_t batch = self.batch
        if not is_retrieval(request.op):
            self.batch = batch = 0
        elif not (request.more_keys or request.quiet):
            self.batch = 0
        elif batch == 0:
            last_batch += 1
            self.batch = batch = last_batch
        return batch

    cdef Call _call(self, Request* request, uint64_t batch):
        return copy_request(self.service, request, self.received_at, batch)

    cdef bint _is_plain_cache(self) noexcept:
        return self.service is not None and self.service.backend is None

    cdef size_t _handle_writes(self, Request* first, Slice data, double now, int* steps) except? 0:
        """Parse a run of writes before running any, so that their waits for memory overlap.

        That is safe only where nothing can block and replies are short. Returns the bytes used.
        """
        cdef Request run[WRITE_RUN]
        cdef uint32_t hashes[WRITE_RUN]
        cdef size_t length, used = 0
        cdef int count = 1, writes = 0
        run[0] = first[0]
        while can_wait(&run[count - 1]):
            hashes[writes] = hash_key(run[writes].key.data, run[writes].key.length)
            writes += 1
            if count == WRITE_RUN or used == data.length:
                break
            length = self.parser.parse(rest(data, used), &run[count])
            if length == 0:
                break
            used += length
            count += 1
        self.service.table.index.prefetch(hashes, writes)
        for number in range(count):
            self._handle(&run[number], now)
        steps[0] += count - 1
        return used

    cdef int _handle(self, Request* request, double now) except -1:
        cdef Result result
        cdef Service service = self.service
        cdef Backlog backlog = self.backlog
        self.ended = request.fatal or request.op == Op.QUIT
        if request.op in (Op.NOTHING, Op.QUIT):
            return 0
        if service is None:
            return self._log_in(request, now)
        cdef uint64_t batch = self._batch_of(request)
        if backlog.length and backlog.must_wait(request):
            return backlog.add_waiting(self._call(request, batch))
        if not service.execute(request, &result, now):
            return backlog.add_started(self._call(request, batch))
        if backlog.length == 0 or (request.unordered and not self.writer.mid_reply):
            return self.writer.write(&out, request, &result, now)
        return backlog.add_answered(self._call(request, batch), &result)

    cdef int _log_in(self, Request* request, double now) except -1:
        cdef Result result
        self.service = self.login.attempt(self, request, &result)
        if self.service is not None:
            self.parser.max_value_bytes = self.service.max_value_bytes
        self.ended = request.fatal
        return self.writer.write(&out, request, &result, now)

    cdef int _settle(self, bint wants_input) except -1:
        """Bring the socket into line with what the connection is waiting for."""
        if self.ended and self.backlog.length == 0:
            return self._close()
        if self.half_closed:
            if self.timer is not None:
                self.timer.cancel()
            if self.writable and not self.backlog.writes:
                self.timer = self.loop.call_later(HALF_CLOSED_SECONDS, self.transport.close)
        elif wants_input != self.reading and not self.transport.is_closing():
            self.reading = wants_input
            if wants_input:
                self.transport.resume_reading()
            else:
                self.transport.pause_reading()
        return 0

    cdef int _close(self) except -1:
        self.closed = True
        self.transport.close()
        return 0
