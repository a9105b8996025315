"""One connection's requests that are not answered yet. Only a gateway's connections have any.

They run concurrently, yet seem to have run in order:

- Writes go to the backend as they come, since it keeps each key's writes in order.
- A read waits for the earlier writes to its key.
- A write that would pass an earlier read of its key blocks the connection until that read is
  done. `flush_all`, `stats` and `me` block it until everything earlier is.
- Replies leave in request order, but for those that the client marked as unordered.
"""

from collections import deque

cimport cython
from cpython.time cimport monotonic

from microfuge.cache.protocol.request cimport Op, has_key

cdef enum:
    MAX_CALLS = 256
    MAX_HELD_BYTES = 4 * 1024 * 1024


@cython.final
cdef class Backlog:
    def __init__(self, wake):
        """`wake` is called when a reply may have become ready."""
        self.calls = deque()
        self.early = deque()
        self.reads = {}  # the unfinished calls, by key
        self.writes = {}
        self.wake = wake

    cdef bint is_full(self) noexcept:
        return (
            self.length >= MAX_CALLS
            or self.held_bytes >= MAX_HELD_BYTES
            or self.blocker is not None
        )

    cdef bint must_wait(self, Request* request) except -1:
        if not has_key(request.op):
            return request.op in (Op.FLUSH, Op.STATS, Op.INSPECT)
        cdef dict others = self.writes if request.op == Op.GET else self.reads
        return len(others) > 0 and request.key.data[:request.key.length] in others

    cdef int add_waiting(self, Call call) except -1:
        self._add(call)
        if call.request.op == Op.GET:
            return self._join(call)
        self.blocker = call
        return 0

    cdef int add_started(self, Call call) except -1:
        self._add(call)
        self._join(call)
        return self._submit(call)

    cdef int add_answered(self, Call call, Result* result) except -1:
        call.keep(result)
        self.held_bytes += len(call.result_value)
        return self._add(call)

    cdef int write_next(self, Writer writer, Buffer* out, double now) except -1:
        """Write one reply, and return 0 if none is ready."""
        cdef Call call = self.calls[0]
        if not call.finished and call.task is None:
            self._start(call)
        if self.early and not writer.mid_reply:
            call = self.early[0]
        elif not call.finished:
            return 0
        if call in self.early:
            self.early.remove(call)
        self.calls.remove(call)
        self.length -= 1
        self.held_bytes -= len(call.value) + len(call.result_value)
        writer.write(out, &call.request, &call.result, now)
        return 1

    cdef int abandon(self) except -1:
        """The client is gone. Its reads are dropped; its writes still happen."""
        cdef Call call
        for call in self.calls:
            if call.request.op == Op.GET and call.task is not None:
                call.task.cancel()
        self.calls.clear()
        self.early.clear()
        self.reads.clear()
        self.length = 0
        if self.blocker is not None:
            self._start(self.blocker)
        return 0

    cdef int _add(self, Call call) except -1:
        self.calls.append(call)
        self.length += 1
        self.held_bytes += len(call.value)
        return 0

    cdef int _join(self, Call call) except -1:
        unfinished = self.reads if call.request.op == Op.GET else self.writes
        unfinished.setdefault(call.key, []).append(call)
        return 0

    cdef int _start(self, Call call) except -1:
        cdef Result result
        if call is self.blocker:
            self.blocker = None
            self._join(call)
        if not call.service.execute(&call.request, &result, monotonic()):
            return self._submit(call)
        call.keep(&result)
        return self._settle(call)

    cdef int _submit(self, Call call) except -1:
        call.on_finish = self._finished
        call.task = call.service.backend.submit(call)
        return 0

    def _finished(self, Call call):
        if self.length:
            self._settle(call)
            self.wake()

    cdef int _settle(self, Call call) except -1:
        """Hold a call's result for its turn, and start what was waiting for it."""
        cdef bint read = call.request.op == Op.GET
        if read and self.held_bytes >= MAX_HELD_BYTES and call is not self.calls[0]:
            # No size is known beforehand. It is read again when its turn comes, likely as a hit.
            call.result_value, call.finished, call.request.hard = None, False, False
            return 0
        self.held_bytes += len(call.result_value)
        if call.request.unordered and self.length:
            self.early.append(call)

        unfinished = self.reads if read else self.writes
        unfinished[call.key].remove(call)
        if unfinished[call.key]:
            return 0
        del unfinished[call.key]
        if not read:
            for waiting in list(self.reads.get(call.key, ())):
                self._start(waiting)
        elif self.blocker is not None and has_key(self.blocker.request.op):
            if self.blocker.key == call.key:
                self._start(self.blocker)
        return 0
