"""Runs one tenant's requests against its table, whatever wire format they came in."""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcpy, memset

from microfuge.cache.server.admin cimport describe, resize
from microfuge.cache.protocol.buffer cimport Buffer, put
from microfuge.cache.protocol.changes cimport decide, expiry
from microfuge.cache.server.counters cimport count_write
from microfuge.cache.storage.eviction cimport NO_DEADLINE, deadline_range
from microfuge.cache.storage.item cimport (
    ABSENT, CLAIMED, FETCHED, RENEWING, STALE, item_expiry, item_flags, item_outlasts, item_value,
    set_expiry,
)
from microfuge.cache.server.recache cimport claim
from microfuge.cache.protocol.request cimport has_key, is_arithmetic, is_retrieval, scans_table
from microfuge.cache.storage.table cimport Entry

# Clients choose features by this number, so it names the protocol that we speak.
PROTOCOL_VERSION = "1.6.18"

NO_RECACHING = b"CLIENT_ERROR a gateway has no win tokens or stale items (flags N, R and I)"
NO_CHOSEN_CAS = b"CLIENT_ERROR a gateway makes its own cas tokens (flag E)"
NO_TOUCH = b"CLIENT_ERROR a read that names a loader cannot touch (flag T)"
TOO_LARGE = b"object too large for cache"
NOT_ALLOWED = {
    Op.METADUMP: b"ERROR metadump not allowed",
    Op.CACHEDUMP: b"CLIENT_ERROR stats cachedump not allowed",
    Op.INVALIDATE: b"CLIENT_ERROR invalidate not allowed",
}

cdef Buffer scratch  # what the latest result may borrow


cdef inline Entry entry_of(Item* item) noexcept:
    return Entry(item_value(item), item.value_bytes, item_flags(item), item.cas, item_expiry(item))


cdef inline void hand_over(
    Table table, Item* item, Request* request, Result* result, double now
) noexcept:
    """Answer a read or a touch with the item."""
    result.entry = entry_of(item)
    result.prior_marks = item.marks
    result.idle_seconds = <uint32_t>now - item.used_at
    if request.meta and (request.recaches or item.marks & STALE) and not request.has_loader:
        result.won = claim(item, request, result, now)
    if not request.unseen:
        item.marks |= FETCHED
        item.used_at = <uint32_t>now
        table.queues.use(item, deadline_range(request.deadline))


cdef inline bint is_stub(Item* item) noexcept:
    """Say whether it only holds the place of a value that a client is loading."""
    return item.value_bytes == 0 and item.marks & (CLAIMED | STALE) == CLAIMED


cdef inline bint can_renew(Item* item) noexcept:
    """A copy that ends with its record has nothing to be renewed from."""
    return not item.marks & (RENEWING | ABSENT) and item_outlasts(item) > 0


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
        self.deadlines = PrefixRules({})
        self.max_value_bytes = max_value_bytes
        self.stats = stats
        self.flush_allowed = self.dump_allowed = True
        self.backend = backend
        self.quiet_writes = {}
        self.loads = {}

    def set_deadlines(self, deadlines):
        self.deadlines = PrefixRules(deadlines)

    def reset_counters(self):
        memset(&self.counters, 0, sizeof(Counters))
        self.table.total_items = self.table.evictions = self.table.reclaimed = 0

    def lease(self, bytes key not None, double now, double seconds, bint on_stale):
        """Claim a key as a win token does, and return the cas token, or 0 if there is no room.

        The claim is an empty stub, unless it is to be `on_stale` value that the key has.
        """
        cdef Entry stub = Entry(b"", 0, 0, 0, now + seconds)
        cdef Item* item
        if on_stale:
            item = self.table.find_kept(key, len(key), now)
        else:
            item = self.table.insert(key, len(key), &stub, NO_DEADLINE, now)
        if item == NULL:
            return 0
        self.last_cas += 1
        item.cas = self.last_cas
        item.marks |= CLAIMED | (STALE if on_stale else 0)
        return item.cas

    def end_lease(self, bytes key not None, double now, uint64_t cas):
        """Undo `lease`, unless the key has been written since."""
        cdef Item* item = self.table.find_kept(key, len(key), now)
        if item == NULL or item.cas != cas:
            return
        if is_stub(item):
            self.table.remove(item)
        else:
            item.marks &= ~CLAIMED

    def leased_until(self, bytes key not None, double now):
        """Return when the key's stub expires, or 0 if it has none."""
        cdef Item* item = self.table.peek(key, len(key), now)
        return item.drop_at if item != NULL and is_stub(item) else 0.0

    cdef bint execute(self, Request* request, Result* result, double now) except -1:
        """Fill `result`, which is good until the next call, or return False to ask the backend."""
        memset(result, 0, sizeof(Result))
        if self.backend is not None and self._refuse_for_gateway(request, result):
            return True
        if not has_key(request.op):
            self._server_command(request, result, now)
            return True
        if self.deadlines.count and request.deadline == INFINITY:
            request.deadline = self.deadlines.find(request.key, INFINITY)
            request.hard |= request.deadline != INFINITY
        if request.has_loader and self._meet_loader(request, result):
            return True
        if request.op == Op.GET:
            return self._get(request, result, now)
        if self.backend is not None:
            return False
        self._write(request, result, now)
        count_write(&self.counters, request, result.status)
        if len(self.loads):
            self._tell_load(request, result)
        return True

    cdef int _meet_loader(self, Request* request, Result* result) except -1:
        """Get ready for a read that names a loader, or refuse it and return 1."""
        if self.open_loaders is None:
            request.has_loader = False
        elif request.op != Op.GET:
            answer(result, Status.REFUSED, NO_TOUCH)
            return 1
        elif self.loaders is None:
            self.loaders = self.open_loaders()
        return 0

    cdef int _tell_load(self, Request* request, Result* result) except -1:
        """The load must leave the table alone for now, since `result` may borrow from it."""
        load = self.loads.get(request.key.data[:request.key.length])
        if load is not None and request.op not in (Op.TOUCH, Op.GET_AND_TOUCH):
            load.written(
                result.status in (Status.DONE, Status.TOO_LARGE, Status.NO_MEMORY),
                request.op == Op.DELETE,
                request.cas if request.has_cas else 0,
            )
        return 0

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

    cdef bint has_quiet_write(self, Request* request) except -1:
        """Say whether a noreply write to its key is under way."""
        if len(self.quiet_writes) == 0:
            return False
        return request.key.data[:request.key.length] in self.quiet_writes

    cdef bint allows(self, Op op) noexcept:
        """Say whether a command that scans the table may start. `execute` only refuses those."""
        return self.flush_allowed if op == Op.INVALIDATE else self.dump_allowed

    cdef void answered(self, Request* request, Status status, double now) noexcept:
        """Note what the backend made of a request."""
        cdef Item* copy
        if request.op != Op.GET:
            count_write(&self.counters, request, status)
        if is_retrieval(request.op) and status == Status.DONE and not request.unseen:
            copy = self.table.peek(request.key.data, request.key.length, now)
            if copy != NULL:
                copy.marks |= FETCHED

    cdef bint _get(self, Request* request, Result* result, double now) except -1:
        cdef Item* item = self.table.peek(request.key.data, request.key.length, now)
        cdef bint first = not request.repeated
        if self.has_quiet_write(request):
            item = NULL  # its writer takes it as done, so the copy is out of date
        if now > self.table.trusted_until:
            item = NULL
        if request.has_loader and item != NULL and (item.marks & STALE or is_stub(item)):
            item = NULL
        self.counters.cmd_get += first
        self.counters.cmd_meta += first and request.meta
        if item == NULL:
            self.counters.get_misses += first
            self.range_misses[deadline_range(request.deadline)] += first
            result.status = Status.NOT_FOUND
            if request.creates:
                if request.has_loader:
                    return False
                self._write(request, result, now)
            return self.backend is None
        self.counters.get_hits += first
        self.range_hits[deadline_range(request.deadline)] += first
        result.status = Status.NOT_FOUND if item.marks & ABSENT else Status.DONE
        hand_over(self.table, item, request, result, now)
        if item.drop_at - now < self.table.renew_within and can_renew(item):
            item.marks |= RENEWING
            key = request.key.data[:request.key.length]
            self.table.on_ending(key, item.drop_at, request.deadline)
        return True

    cdef int _write(self, Request* request, Result* result, double now) except -1:
        cdef Item* item = NULL
        cdef Entry old
        cdef Op op = request.op
        if request.has_cas:
            item = self.table.find_kept(request.key.data, request.key.length, now)
            # An item that has ended is there only for the client that is refreshing it.
            if item != NULL and item.drop_at <= now:
                item = item if item.marks & CLAIMED and item.cas == request.cas else NULL
        elif op != Op.SET:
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
        if scans_table(request.op):
            return answer(result, Status.REFUSED, NOT_ALLOWED[request.op])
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
