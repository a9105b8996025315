"""Runs one tenant's requests against its table, whatever wire format they came in."""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport uint32_t
from libc.string cimport memcpy, memset

from microfuge.cache.server.admin cimport describe, resize
from microfuge.cache.protocol.buffer cimport Buffer, put
from microfuge.cache.protocol.changes cimport decide, expiry
from microfuge.cache.server.counters cimport count_write
from microfuge.cache.storage.eviction cimport deadline_range
from microfuge.cache.storage.item cimport (
    ABSENT, CLAIMED, FETCHED, STALE, item_expiry, item_value, set_expiry,
)
from microfuge.cache.server.recache cimport claim
from microfuge.cache.protocol.request cimport Op, has_key, is_arithmetic, is_retrieval
from microfuge.cache.storage.table cimport Entry

# Clients choose features by this number, so it names the protocol that we speak.
PROTOCOL_VERSION = "1.6.18"

NO_RECACHING = b"CLIENT_ERROR a gateway has no win tokens or stale items (flags N, R and I)"
NO_CHOSEN_CAS = b"CLIENT_ERROR a gateway makes its own cas tokens (flag E)"
TOO_LARGE = b"object too large for cache"

cdef Buffer scratch  # what the latest result may borrow


cdef inline Entry entry_of(Item* item) noexcept:
    return Entry(item_value(item), item.value_bytes, item.flags, item.cas, item_expiry(item))


cdef inline void hand_over(
    Table table, Item* item, Request* request, Result* result, double now
) noexcept:
    """Answer a read or a touch with the item."""
    result.entry = entry_of(item)
    result.prior_marks = item.marks
    result.idle_seconds = <uint32_t>now - item.used_at
    if request.meta and (request.recaches or item.marks & STALE):
        result.won = claim(item, request, result, now)
    if not request.unseen:
        item.marks |= FETCHED
        item.used_at = <uint32_t>now
        table.queues.use(item, deadline_range(request.deadline))


cdef inline void renew(Item* item, Entry* entry) noexcept:
    item.cas = entry.cas
    set_expiry(item, entry.expires_at, INFINITY)


cdef int answer(Result* result, Status status, bytes text) except -1:
    scratch.length = 0
    put(&scratch, text, len(text))
    result.status = status
    result.entry.value, result.entry.value_bytes = scratch.data, scratch.length
    return 0


@cython.final
cdef class Service:
    def __init__(self, Table table not None, max_value_bytes, stats, backend=None):
        self.table = table
        self.rules = DeadlineRules({})
        self.max_value_bytes = max_value_bytes
        self.stats = stats
        self.flush_allowed = True
        self.backend = backend
        self.quiet_writes = {}

    def set_deadlines(self, deadlines):
        self.rules = DeadlineRules(deadlines)

    def reset_counters(self):
        memset(&self.counters, 0, sizeof(Counters))
        self.table.total_items = self.table.evictions = self.table.reclaimed = 0

    cdef bint execute(self, Request* request, Result* result, double now) except -1:
        """Fill `result`, which is good until the next call, or return False to ask the backend."""
        memset(result, 0, sizeof(Result))
        if self.backend is not None and self._refuse_for_gateway(request, result):
            return True
        if not has_key(request.op):
            self._server_command(request, result, now)
            return True
        if self.rules.count:
            self.rules.apply(request)
        if request.op == Op.GET:
            return self._get(request, result, now)
        if self.backend is not None:
            return False
        self._write(request, result, now)
        count_write(&self.counters, request, result.status)
        return True

    cdef bint _refuse_for_gateway(self, Request* request, Result* result) except -1:
        """Refuse what cannot go to the store. The backend is told, since the client may not be."""
        cdef bytes reason
        if request.op == Op.INVALID:
            if request.meta:
                return True  # the parser's error is sent even to a quiet command
            reason = b"refused" if request.binary else request.error
        elif request.recaches or (request.has_new_cas and not is_retrieval(request.op)):
            reason = NO_RECACHING if request.recaches else NO_CHOSEN_CAS
            answer(result, Status.REFUSED, reason)
        elif request.op == Op.OVERSIZED:
            reason, result.status = TOO_LARGE, Status.TOO_LARGE  # the store keeps the old value
            count_write(&self.counters, request, result.status)
        else:
            return False
        if request.quiet and request.op != Op.GET:
            self.backend.refused(reason.decode())
        return True

    cdef void answered(self, Request* request, Status status, double now) noexcept:
        """Note what the backend made of a request."""
        cdef Item* copy
        if request.op != Op.GET:
            count_write(&self.counters, request, status)
        if is_retrieval(request.op) and status == Status.DONE and not request.unseen:
            copy = self.table.find(request.key.data, request.key.length, now)
            if copy != NULL:
                copy.marks |= FETCHED

    cdef bint _get(self, Request* request, Result* result, double now) except -1:
        cdef Item* item = self.table.find(request.key.data, request.key.length, now)
        cdef bint first = not request.repeated
        if len(self.quiet_writes) and request.key.data[:request.key.length] in self.quiet_writes:
            item = NULL  # its writer takes it as done, so the copy is out of date
        self.counters.cmd_get += first
        self.counters.cmd_meta += first and request.meta
        if item == NULL:
            self.counters.get_misses += first
            self.range_misses[deadline_range(request.deadline)] += first
            result.status = Status.NOT_FOUND
            if request.creates:
                self._write(request, result, now)
            return self.backend is None
        self.counters.get_hits += first
        self.range_hits[deadline_range(request.deadline)] += first
        result.status = Status.NOT_FOUND if item.marks & ABSENT else Status.DONE
        hand_over(self.table, item, request, result, now)
        return True

    cdef int _write(self, Request* request, Result* result, double now) except -1:
        cdef Item* item = NULL
        cdef Entry old
        cdef Op op = request.op
        if op != Op.SET or request.has_cas:
            item = self.table.find(request.key.data, request.key.length, now)
        if op == Op.OVERSIZED:
            # The writer meant the old value to go, so nobody should read it again.
            if item != NULL:
                self.table.remove(item)
            result.status = Status.TOO_LARGE
            return 0

        if item != NULL:
            old = entry_of(item)
        result.status = decide(
            request, &old if item else NULL, result, &scratch, self.max_value_bytes, now
        )
        if result.status != Status.DONE:
            if op == Op.ADD:
                self.table.queues.use(item, deadline_range(request.deadline))
        elif op == Op.DELETE and not (request.invalidates or request.empties):
            self.table.remove(item)
        elif op in (Op.TOUCH, Op.GET_AND_TOUCH) and item != NULL:
            set_expiry(item, result.entry.expires_at, INFINITY)
            hand_over(self.table, item, request, result, now)
        else:
            self._store(request, result, item, now)
        return 0

    cdef void _store(self, Request* request, Result* result, Item* old, double now) noexcept:
        """Make the result's entry the key's, under a new cas."""
        cdef Entry* entry = &result.entry
        cdef int marks = 0
        self.last_cas += 1
        entry.cas = request.new_cas if request.has_new_cas else self.last_cas
        if old != NULL:
            if request.op == Op.DELETE and not request.empties:
                old.marks = old.marks & ~CLAIMED | STALE
                renew(old, entry)
                return
            if is_arithmetic(request.op) and entry.value_bytes <= old.value_bytes:
                # As in memcached, a counter that shrinks is padded with spaces.
                memset(item_value(old), c' ', old.value_bytes)
                memcpy(item_value(old), entry.value, entry.value_bytes)
                renew(old, entry)
                old.used_at = <uint32_t>now
                self.table.queues.use(old, deadline_range(request.deadline))
                return
            if request.invalidates and request.empties:
                marks = STALE
            elif request.invalidates and request.cas != old.cas:
                marks = old.marks & CLAIMED | STALE

        cdef Item* item = self.table.insert(
            request.key.data, request.key.length, entry, deadline_range(request.deadline), now
        )
        if item == NULL:
            result.status = Status.NO_MEMORY
            return
        item.marks = marks
        if is_retrieval(request.op):
            hand_over(self.table, item, request, result, now)

    cdef int _server_command(self, Request* request, Result* result, double now) except -1:
        cdef bytes text = None
        if request.op == Op.FLUSH:
            return self._flush(request, result, now)
        if request.op == Op.VERSION:
            return answer(result, Status.DONE, PROTOCOL_VERSION.encode())
        if request.op == Op.RESIZE:
            text = resize(self.table.pool, request.delta)
            return 0 if text is None else answer(result, Status.REFUSED, text)
        if request.op in (Op.STATS, Op.INSPECT):
            if request.op == Op.STATS:
                text = self.stats(self, request.key.data[:request.key.length])
            else:
                text = describe(self.table, request.key, now)
            return answer(result, Status.NOT_FOUND if text is None else Status.DONE, text or b"")
        if request.op in (Op.LIST_MECHANISMS, Op.LOG_IN):
            result.status = Status.UNKNOWN  # which tells a client that it need not log in
        return 0

    cdef int _flush(self, Request* request, Result* result, double now) except -1:
        cdef double at = expiry(request.exptime, now) if request.exptime else now
        self.counters.cmd_flush += 1
        if not self.flush_allowed:
            return answer(result, Status.REFUSED, b"CLIENT_ERROR flush_all not allowed")
        self.table.flush(at, now)
        if self.backend is not None:
            self.backend.flushed(at - now)
        return 0
