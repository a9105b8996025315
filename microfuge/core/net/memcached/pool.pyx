"""The calls to one server that share connections, on one event loop.

- Calls made in one turn of the loop leave together. There is no task or timer for each.
- A gateway stops reading a connection at 256 unanswered requests. So the rest wait here, and each
  halving of a deadline opens more of those places: patient reads cannot take an urgent one's.
- A lost connection's reads are sent once more. Nothing else ever is.
- A connection that stays silent past a caller's patience gets no new calls.
- A stall of this process is not the server's fault, so the server gets its time after one.
"""

import asyncio
import copy
import math
from bisect import bisect
from collections import defaultdict, deque
from time import monotonic

from microfuge.core.net.memcached.connection import PendingCall
from microfuge.core.net.memcached.errors import ConnectionLost, NoReply, ServerFull, TooManyCalls
from microfuge.core.deadlines import NO_DEADLINE

cimport cython

MAX_WAITING = 250_000
SWEEP_S = 1.0  # how soon cancelled calls are cleared away; timeouts are kept to the millisecond

_MAX_DIAL_S = 10.0
cdef double _STALL_S = 0.02  # a turn of a healthy loop is far shorter
cdef double _AFTER_STALL_S = 0.1  # enough to finish connecting, and to hear replies
_RANK_BOUNDS_S = [0.002 * 2**doublings for doublings in range(12)] + [math.inf]
_LAST_RANK = len(_RANK_BOUNDS_S)
# Each rank may also have one call beyond its share, so that none starves: 255 in all.
_PLACES = [241 - 8 * rank for rank in range(_LAST_RANK + 1)]


@cython.final
cdef class ConnectionPool:
    cdef object _dial, _loop, _create_future, _dialing, _waiting, _timer
    cdef list _open, _retired, _new
    cdef int _max_connections
    cdef double _dialed_at, _sweep_at, _flush_asked_at
    cdef bint _flush_due, _alone, _closing, _sweep_put_off

    def __init__(self, dial, max_connections):
        self._dial = dial
        self._max_connections = max_connections
        self._loop = asyncio.get_running_loop()
        self._create_future = self._loop.create_future
        self._open = []
        self._retired = []
        self._dialing = None
        self._dialed_at = 0.0
        self._new = []
        self._waiting = defaultdict(deque)
        self._flush_due = False
        self._alone = True
        self._closing = False
        self._timer = None
        self._sweep_at = math.inf

    def submit(self, request, deadline, timeout, on_unheard=None):
        future = self._create_future()
        call = PendingCall(future, request, deadline, timeout)
        call.on_unheard = on_unheard
        self._new.append(call)
        if self._timer is None or (timeout is not None and call.expires_at < self._sweep_at):
            self._sweep_by(call.expires_at)
        if self._flush_due:
            return future
        if self._alone and self._open and not self._open[0].in_flight:
            self._flush()  # A lone caller need not wait a turn for company.
        else:
            self._flush_soon()
        return future

    def close(self):
        self._closing = True
        self._tidy()

    def _flush_soon(self):
        if not self._flush_due:
            self._flush_due, self._flush_asked_at = True, monotonic()
            self._loop.call_soon(self._flush)

    def _flush(self):
        cdef double stall_s = monotonic() - self._flush_asked_at if self._flush_due else 0
        if stall_s > _STALL_S:
            for call in self._new:
                call.expires_at += stall_s
        self._flush_due = False
        if not self._new and not self._waiting:
            return
        while self._open and self._open[0].is_stale():
            self._open[0].close()
        calls, self._new = self._new, []
        self._alone = len(calls) == 1
        first = self._open[0] if self._open and not self._waiting else None
        if first and len(first.in_flight) + len(calls) <= _PLACES[_LAST_RANK]:
            first.send(calls)
            return
        self._enqueue(calls)
        for connection in self._open:
            self._fill(connection)
        if self._waiting and not self._dialing and len(self._open) < self._max_connections:
            self._dialed_at = monotonic()
            self._dialing = self._loop.create_task(self._connect())

    def _enqueue(self, calls):
        room = MAX_WAITING - sum(map(len, self._waiting.values()))
        for call in calls[room:]:
            call.fail(TooManyCalls(f"{MAX_WAITING} calls are already waiting for the server"))
        for call in calls[:room]:
            self._waiting[_rank(call)].append(call)

    def _fill(self, connection):
        calls = []
        for rank, queue in sorted(self._waiting.items()):
            room = _PLACES[rank] - len(connection.in_flight) - len(calls)
            if room <= 0:
                room = int(all(_rank(call) != rank for call in connection.in_flight.values()))
            while queue and room:
                if not (call := queue.popleft()).future.done():
                    calls.append(call)
                    room -= 1
            if not queue:
                del self._waiting[rank]
        if calls:
            connection.send(calls)

    async def _connect(self):
        try:
            connection = await self._dial()
        except Exception as error:
            self._dialing = None
            if not self._open:
                for queue in self._waiting.values():
                    for call in queue:
                        call.fail(copy.copy(error))  # Each caller adds its own traceback.
                self._waiting.clear()
            return
        connection.on_replies, connection.on_lost = self._on_replies, self._on_lost
        self._open.append(connection)
        self._dialing = None
        self._flush()

    def _on_replies(self):
        if self._waiting:
            self._flush_soon()
        if self._retired or self._closing:
            self._tidy()

    def _on_lost(self, connection, calls, cause):
        (self._open if connection in self._open else self._retired).remove(connection)
        for call in calls:
            if call.deadline is None or call.resent:
                call.fail((ServerFull if connection.turned_away else ConnectionLost)(cause))
            elif not call.future.done():
                call.resent = True
                self._new.append(call)
        if self._new or self._waiting:
            self._flush_soon()

    def _sweep_by(self, moment):
        if self._timer:
            self._timer.cancel()
        now = monotonic()
        self._sweep_at = min(moment, now + SWEEP_S)
        self._timer = self._loop.call_later(max(self._sweep_at - now, 0.001), self._sweep)

    def _sweep(self):
        now = monotonic()
        # Never twice running, or a loop that is always late would time nothing out.
        self._sweep_put_off = now - self._sweep_at > _STALL_S and not self._sweep_put_off
        if self._sweep_put_off:
            return self._sweep_by(now + _AFTER_STALL_S)
        self._timer, self._sweep_at = None, math.inf
        for connection in self._open + self._retired:
            if _expire(connection, now) and connection in self._open:
                self._open.remove(connection)
                self._retired.append(connection)
        unsent = [call for queue in (*self._waiting.values(), self._new) for call in queue]
        for call in unsent:
            if call.expires_at <= now:
                call.fail(TimeoutError("timed out waiting for a connection to the server"))
        self._waiting.clear()
        self._new = [call for call in unsent if not call.future.done()]
        if self._dialing and (self._dialing.done() or now - self._dialed_at > _MAX_DIAL_S):
            self._dialing.cancel()
            self._dialing = None
        sent = [call for each in self._open + self._retired for call in each.in_flight.values()]
        if sent or self._new or self._dialing:
            live = (call for call in sent + self._new if not call.future.done())
            soonest = min((call.expires_at for call in live), default=math.inf)
            # Spaced out, so that sweeping a long queue cannot take over the loop.
            self._sweep_by(max(soonest, now + 10 * (monotonic() - now)))
        if self._new:
            self._flush_soon()
        self._tidy()

    def _tidy(self):
        ending = self._closing and not self._new and not self._waiting
        for connection in self._retired + (self._open if ending else []):
            if all(call.future.done() for call in connection.in_flight.values()):
                connection.close()
        if ending and self._dialing:
            self._dialing.cancel()
            self._dialing = None


def _rank(call):
    """0 for the most urgent. It is fixed when first asked for."""
    if call.rank < 0:
        due_at = (call.deadline or NO_DEADLINE).due_at
        call.rank = bisect(_RANK_BOUNDS_S, due_at - monotonic())
    return call.rank


def _expire(connection, now):
    """Fail the calls that have timed out, and say whether the connection seems dead."""
    silent = False
    for call in connection.in_flight.values():
        timed_out = call.expires_at <= now
        if timed_out:
            call.fail(NoReply("the server did not answer in time"))
        given_up = call.future.done() and call.on_unheard is None
        if timed_out or (given_up and now - call.sent_at > SWEEP_S):
            silent = silent or connection.heard_at < call.sent_at
    return silent
