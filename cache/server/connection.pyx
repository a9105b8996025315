"""One client connection: bytes in, parse, execute, reply, bytes out.

Whenever it cannot go on (the client is not reading, the backlog is full, its turn is used up),
it stops reading the socket. That is what bounds its memory. Only while it waits for a gateway's
core does it read a little ahead, to learn when each request arrived.

However it ends, every write that has arrived whole is run. All endings lead to `connection_lost`,
which takes what is left in the socket. The turns then go on as before, but pass over reads and
send nothing. Only `quit`, or an error after which the stream makes no sense, ends the requests
sooner.
"""

import logging
from asyncio import get_running_loop

cimport cython
from cpython.time cimport monotonic
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memmove, strlen

from microfuge.cache.server.backlog cimport Backlog
from microfuge.cache.protocol.binary_header cimport REQUEST_MAGIC
from microfuge.cache.protocol.buffer cimport Buffer, discard, put
from microfuge.cache.server.call cimport Call, copy_request
from microfuge.cache.server.channel cimport Channel
from microfuge.cache.protocol.codec cimport Parser, Writer
from microfuge.cache.server.gate cimport Applicant, BatchVerdict, Gate, Verdict
from microfuge.cache.storage.index cimport hash_key
from microfuge.cache.server.input_times cimport InputTimes
from microfuge.cache.server.login cimport Login
from microfuge.cache.protocol.request cimport (
    Op, Request, Result, Slice, Status, has_value, is_retrieval, is_write, scans_table,
)
from microfuge.cache.server.service cimport Service
from microfuge.cache.server.table_commands cimport TableCommand, start_table_command

from microfuge.cache.protocol.binary_parser import BinaryParser
from microfuge.cache.protocol.binary_writer import BinaryWriter
from microfuge.cache.protocol.text_parser import TextParser
from microfuge.cache.protocol.text_writer import TextWriter
from microfuge.cache.server.gate import REASON

log = logging.getLogger(__name__)

cdef enum:
    TURN_REQUESTS = 512
    TURN_REPLY_BYTES = 256 * 1024
    WRITE_RUN = 16
    MAX_LOGIN_BYTES = 2048
    READ_AHEAD_BYTES = 256 * 1024
    FEW_CALLS = 16  # more under way on one connection is bulk work

# A client that has stopped sending is usually gone, and its reads would load the store for nothing.
# The same time is given to finish a request, once the server wants to close.
LINGER_SECONDS = 1.0

cdef const char* TOO_MANY = "ERROR Too many open connections\r\n"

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
    cdef object listener, tls_context, loop, timer
    cdef readonly object transport
    cdef readonly Service service  # None until the client has said who it is
    cdef Channel channel
    cdef Login login
    cdef Parser parser             # None until the first byte
    cdef Writer writer
    cdef Backlog backlog           # None if it was refused, and once all is over
    cdef TableCommand command      # it follows the backlog, and no request is parsed until it ends
    cdef Call held                 # it waits at the gate, and no request is parsed until it is in
    cdef BatchVerdict verdict
    cdef Buffer unread
    cdef size_t unread_start
    cdef readonly double received_at
    cdef InputTimes times
    cdef size_t unparsed           # the bytes after the request in hand
    cdef double overflowed_at      # since when input has been left in the socket, or 0
    cdef uint64_t batch            # the multi-get that is being parsed, or 0
    cdef uint64_t page, page_batch  # the latest `Lpage` token, and its multi-get
    cdef bint reading, writable, scheduled
    cdef bint wants_input          # it has parsed all that it can
    cdef bint at_gate              # the gate will wake it
    cdef bint mid_turn             # still set afterwards if the turn raised
    cdef bint finishing            # it is to close once the client pauses
    cdef bint half_closed          # the client will send no more
    cdef bint ended                # it closes once the backlog is answered
    cdef bint cut_off              # what follows in the stream is not requests
    cdef bint gone                 # the socket is closed

    def __init__(self, listener, tls_context=None):
        self.listener = listener
        self.tls_context = tls_context
        self.loop = get_running_loop()
        self.times = InputTimes()
        self.reading = self.writable = True

    def __dealloc__(self):
        discard(&self.unread)

    def connection_made(self, transport):
        self.transport = transport
        self.channel = Channel(transport, self.tls_context)
        self.service = self.listener.open_service
        if self.service is None:
            self.login = Login(self.listener)
        self.received_at = monotonic()
        if self.listener.admit(self):
            self.backlog = Backlog(self._schedule)
        else:
            self._refuse()

    def connection_lost(self, error):
        cdef bytes data = b""
        if self.timer is not None:
            self.timer.cancel()
        self.cut_off |= self.mid_turn  # its place in the stream is lost
        if self.backlog is not None and not self.half_closed:
            data = self.channel.take_rest()
        self.channel.release()
        if self.backlog is not None:
            self.gone = self.writable = self.half_closed = True
            self.ended = self.cut_off
            self.backlog.abandon()
            self._receive(data)

    def data_received(self, bytes data not None):
        data = self.channel.decode(data)
        if self.backlog is None:
            self._refuse()
            return
        self._receive(data)
        if self.channel.has_ended():
            self.transport.pause_reading()
            self.eof_received()

    def eof_received(self):
        self.half_closed = True
        self.reading = False
        self._schedule()
        return self.backlog is not None

    def pause_writing(self):
        self.writable = False

    def resume_writing(self):
        self.writable = True
        self._schedule()

    def finish(self):
        """Answer the requests that have arrived, and close."""
        if not self.finishing:
            self.finishing = True
            self._schedule()

    def abort(self):
        """Close at once. The writes that have arrived are still run."""
        self.transport.abort()

    def _close(self):
        self.channel.close()

    def _schedule(self):
        if not self.scheduled:
            self.scheduled = True
            self.loop.call_soon(self._scheduled_turn)

    def _scheduled_turn(self):
        self.scheduled = False
        self._resume_or_abort()

    def _wake(self):
        self.at_gate = False
        try:
            self._resume_or_abort()
        except Exception:
            log.exception("a connection failed")  # the gate has others to wake

    cdef int _resume_or_abort(self) except -1:
        try:
            return self._resume()
        except BaseException:
            self.abort()  # as the transport does when data_received fails
            if self.gone and self.backlog is not None:
                self._release(0)
            raise

    cdef int _refuse(self) except -1:
        if self.channel.is_ready():
            self.channel.send(TOO_MANY, strlen(TOO_MANY))
        elif not self.channel.has_ended():
            return 0  # it is told once it can hear
        return self.channel.close()

    cdef int _receive(self, bytes data) except -1:
        cdef size_t used, length = len(data)
        if self.parser is None and length:
            self._choose_protocol(data[0])
        if self.service is not None:
            self.service.counters.bytes_read += length
        self.received_at = monotonic()
        self._note_arrival(length)
        if self.unread.length or self.gone:
            self._compact_unread()
            put(&self.unread, data, length)
            return self._resume()
        used = self._turn(Slice(data, length), self.received_at)
        return put(&self.unread, <char*>data + used, length - used)

    cdef int _note_arrival(self, size_t length) except -1:
        cdef double arrived_at = self.received_at
        if self._has_gate():
            arrived_at = self.overflowed_at or self.service.gate.watch.arrival(arrived_at)
            self.overflowed_at = 0
        return self.times.add(length, arrived_at, self.unread.length and not self.wants_input)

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
        if self.backlog is not None and (self.gone or not self.transport.is_closing()):
            self.unread_start += self._turn(data, monotonic())
        if self.unread_start == self.unread.length or self.backlog is None:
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
        self.wants_input = False
        out.length = 0
        self.mid_turn = True
        while self.writable:
            if out.length >= TURN_REPLY_BYTES or (steps >= TURN_REQUESTS and not self._mid_batch()):
                if self.service is not None:
                    self.service.counters.conn_yields += 1
                self._schedule()
                break
            steps += 1
            if self.backlog.length and self.backlog.write_next(self.writer, &out, now):
                continue
            if self.command is not None:
                self._step_command(now)
                break
            if self.held is not None:
                self._pass_gate(&self.held.request, self.held.batch, self.held, now)
                if self.held is not None:
                    break
                continue
            if self.ended or self.backlog.is_full():
                break
            length = 0
            if used < data.length:
                length = self.parser.parse(rest(data, used), &request)
            if length == 0:
                self.wants_input = True
                self.ended = self.half_closed or (
                    self.finishing and used == data.length and self.channel.is_silent()
                )
                break
            used += length
            self.unparsed = data.length - used
            if self.gone:
                self._handle_unheard(&request, now)
            elif used < data.length and can_wait(&request) and self._is_plain_cache():
                used += self._handle_writes(&request, rest(data, used), now, &steps)
            else:
                self._handle(&request, now)

        self.mid_turn = False
        if self.gone:
            if self.ended and self.backlog.blocker is None:
                self._release(data.length - used)
            return used
        if self.writer is not None and self.writer.mid_reply and self._is_gateway():
            self.writer.hold_back(&out)
        if out.length:
            if self.service is not None:
                self.service.counters.bytes_written += out.length
            self.channel.send(out.data, out.length)
        self._settle(data.length - used, now)
        if self._has_gate():
            self.service.gate.watch.front_seconds += monotonic() - now
        return used

    cdef int _step_command(self, double now) except -1:
        if self.backlog.length:
            return 0
        if (self.gone and self.command.only_lists) or not self.command.step(&out, now):
            self.command = None
        self.received_at = now  # a client that takes a long listing is not idle
        self._schedule()
        return 0

    cdef bint _mid_batch(self) noexcept:
        """A multi-get's misses reach the backend in one turn, so that it can judge them whole."""
        return self.batch != 0 and self.backlog.length != 0

    cdef uint64_t _batch_of(self, Request* request) noexcept:
        """Return the number of the multi-get that this request is part of, or 0.

        A multi-get is a `get` of several keys, or quiet reads up to the request that ends them,
        or reads with the same `Lpage` token.
        """
        global last_batch
        cdef uint64_t batch = self.batch
        if not is_retrieval(request.op):
            self.batch = batch = 0
        elif request.page and not (request.quiet or batch):
            if request.page != self.page:
                last_batch += 1
                self.page, self.page_batch = request.page, last_batch
            return self.page_batch
        elif not (request.more_keys or request.quiet):
            self.batch = 0
        elif batch == 0:
            last_batch += 1
            self.batch = batch = last_batch
        return batch

    cdef Call _call(self, Request* request, uint64_t batch):
        return copy_request(self.service, request, self.times.arrival(self.unparsed), batch)

    cdef bint _is_gateway(self) noexcept:
        return self.service is not None and self.service.backend is not None

    cdef bint _has_gate(self) noexcept:
        return self.service is not None and self.service.gate is not None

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
        self.ended = self.cut_off = request.fatal or request.op == Op.QUIT
        if request.op in (Op.NOTHING, Op.QUIT):
            return 0
        if service is None:
            return self._log_in(request, now)
        cdef uint64_t batch = self._batch_of(request)
        if scans_table(request.op) and service.allows(request.op):
            self.command = start_table_command(service, request, now)
            return 0
        if request.op == Op.STATS and service.gate is not None:
            service.gate.report()
        if backlog.length and service.backend is not None and backlog.must_wait(request):
            return backlog.add_waiting(self._call(request, batch))
        if not service.execute(request, &result, now):
            if service.gate is not None:
                return self._pass_gate(request, batch, None, now)
            return backlog.add_started(self._call(request, batch))
        if self._is_next(request):
            return self.writer.write(&out, request, &result, now)
        return backlog.add_answered(self._call(request, batch), &result)

    cdef inline bint _is_next(self, Request* request) noexcept:
        """Say whether its reply may be written now."""
        return (self.backlog.length == 0 and self.backlog.failed is None) or (
            request.unordered and not self.writer.mid_reply
        )

    cdef int _pass_gate(self, Request* request, uint64_t batch, Call held, double now) except -1:
        """Start, hold or refuse a miss or a write. `held` is its call, if it has been held."""
        cdef Gate gate = self.service.gate
        cdef Call call = held  # which keeps `request` alive
        cdef Result result
        cdef Applicant applicant = Applicant(
            request,
            batch,
            self.times.arrival(self.unparsed) if call is None else call.received_at,
            self.service.has_quiet_write(request),
            self.backlog.length < FEW_CALLS,
        )
        cdef int verdict = Verdict.START
        cdef bint was_hard = request.hard
        cdef double began
        self.held = None
        if not self.gone:
            verdict = gate.judge(&applicant, &self.verdict, &result, now)
        elif request.op == Op.GET:
            return 0
        else:
            request.quiet = True

        if verdict == Verdict.REFUSE:
            if self._is_next(request):
                return self.writer.write(&out, request, &result, now)
            is_plain = not (batch or request.unordered or result.status == Status.DONE)
            if is_plain and self.backlog.length:
                return self.backlog.add_written(self.writer, request, &result)
        if call is None:
            call = self._call(request, batch)
        if was_hard and not request.hard:
            call.rejection = REASON  # it is to be answered late
        if verdict == Verdict.REFUSE:
            call.counted = True
            return self.backlog.add_answered(call, &result)
        if verdict == Verdict.HOLD:
            self.held = call
            if not self.at_gate:
                self.at_gate = True
                gate.enqueue(self._wake, now)
            return 0
        began = monotonic()
        self.backlog.add_started(call)
        gate.watch.front_seconds -= monotonic() - began
        return 0

    cdef int _handle_unheard(self, Request* request, double now) except -1:
        """Run a request from a client that has left, unless its only use is its reply."""
        if self.service is None or request.fatal or request.op in (Op.QUIT, Op.FLUSH, Op.INVALID):
            return self._handle(request, now)
        if is_write(request.op) or request.op == Op.INVALIDATE:
            request.quiet = True
            return self._handle(request, now)
        return 0

    cdef int _log_in(self, Request* request, double now) except -1:
        cdef Result result
        self.service = self.login.attempt(self, request, &result)
        if self.service is not None:
            self.parser.max_value_bytes = self.service.max_value_bytes
        self.ended = self.cut_off = request.fatal
        return self.writer.write(&out, request, &result, now)

    cdef int _settle(self, size_t unparsed, double now) except -1:
        """Bring the socket into line with what the connection is waiting for."""
        # A client that will send no more cannot store what it loads, so it must keep no ticket.
        cdef bint is_done = self.backlog.length == 0 or (
            self.half_closed and self._is_plain_cache()
        )
        if (self.ended and is_done) or (
            self.writer is not None and self.writer.spoiled
        ):
            return self.channel.close()
        if self.half_closed or self.finishing:
            self._linger(self.half_closed or (self.wants_input and self.backlog.length == 0))
        cdef bint wants_input = self.wants_input, waits = not wants_input and self._waits_for_core()
        if wants_input:
            self.verdict.batch = 0  # only reads that come together are judged together
        elif waits and unparsed < READ_AHEAD_BYTES:
            wants_input = not self.times.is_full()
        if wants_input != self.reading and not (self.half_closed or self.transport.is_closing()):
            self.reading = wants_input
            if wants_input:
                self.transport.resume_reading()
                if self.overflowed_at and self.channel.is_silent():
                    self.overflowed_at = 0
            else:
                self.transport.pause_reading()
                self.overflowed_at = now if waits else 0
        return 0

    cdef bint _waits_for_core(self) noexcept:
        if self.ended or not (self.writable and self._has_gate()):
            return False
        return self.held is not None or self.service.gate.watch.budget.is_behind

    cdef int _linger(self, bint stalled) except -1:
        """Close if nothing more happens soon, where the client may have left or be stuck."""
        if self.timer is not None:
            self.timer.cancel()
        if stalled and self.writable and not self.backlog.writes:
            self.timer = self.loop.call_later(LINGER_SECONDS, self._close)
        return 0

    cdef int _release(self, size_t ignored_bytes) except -1:
        """The last write has been run, or is with the backend."""
        if ignored_bytes and self._is_gateway():
            log.warning("a connection ended with %d bytes that could not be run", ignored_bytes)
        self.backlog.clear()
        self.backlog = self.held = None
        self.listener.forget(self)
        return 0
