"""How the gateway's own core is shared out, and which reads it has no time for.

    start a call     if its tenant has room; otherwise it waits
    room            += window * weight / the weights of the tenants asking, in each turn
    reject a read    if the core is behind, and wait + CALL_TURNS * turn > share * deadline

A *call* is a miss or a write: what runs Python. A *turn* is one pass of the event loop over its
sockets. Left alone, a turn would start every call that has arrived, so under overload each turn
would be longer than the last, and hits would wait for all of it. The *window* is the number of
calls that keeps a turn short. It is found by feedback, since a call's cost depends on the store's
driver and on the machine. Room that is not used is saved, so an ordinary burst never waits.

The core is *behind* once it has done little but long turns for BEHIND_SECONDS. That is counted in
processor time, and a single turn counts for little, so neither a garbage collection nor a busy
machine makes it so. A read's *share* is BURST_SHARE at first. It is LASTING_SHARE once its tenant
has had a queue for longer than the deadline, which no burst that drains in time does.

It reads no clock and does no I/O. loop_watch.pyx times the turns, and gate.pyx holds the calls.
"""

cimport cython
from libc.math cimport INFINITY

# For calls, in each turn. Less would spend the core on system calls; more would eat into deadlines.
cdef double CALL_SECONDS = 0.002
cdef double FIRST_WINDOW = 64
cdef double MIN_WINDOW = 8  # calls go on, whatever else fills the core
cdef double MAX_SAVED = 512  # twice what one connection can have under way
cdef double WINDOW_RISE = 1.1, WINDOW_CUT = 0.8  # the most in one turn, which may be a fluke
cdef double TURN_SAMPLES = 8

cdef double LONG_TURN_SECONDS = 0.001  # a loop with time to spare finds less than this to do
cdef double BEHIND_SECONDS = 0.1
cdef double MOST_OF_ONE_TURN = BEHIND_SECONDS / 8
cdef double REST_WEIGHT = 3  # so a core that rests for a quarter of its time is never behind

cdef double CALL_TURNS = 4  # to be sent to the store, heard from, answered and sent back
cdef double BURST_SHARE = 0.9  # the rest is for the store and the network
cdef double LASTING_SHARE = 0.5  # waiting longer would serve no more reads, and hits wait behind
cdef unsigned int QUEUE_GAP_TURNS = 2  # a queue that is back this soon has not ended


@cython.final
cdef class CoreBudget:
    """The whole core's part: the window, and whether it is behind."""

    def __init__(self):
        self.window = FIRST_WINDOW
        self.weight_asked = 1
        self.turns = QUEUE_GAP_TURNS + 1

    cpdef void end_turn(self, double seconds, double cpu_seconds, double front_seconds) noexcept:
        """`front_seconds` went on hits, parsing and replies. Calls may always have as much."""
        cdef double spent = seconds - front_seconds, allowed = CALL_SECONDS + front_seconds
        if spent > allowed and self.weight_asking:
            self.window = max(self.window * max(allowed / spent, WINDOW_CUT), MIN_WINDOW)
        elif self.had_queue:
            self.window = min(self.window * WINDOW_RISE, MAX_SAVED)
        self.turn_seconds += (min(seconds, MOST_OF_ONE_TURN) - self.turn_seconds) / TURN_SAMPLES

        if self.had_queue or cpu_seconds >= LONG_TURN_SECONDS:
            self._add_busy(min(cpu_seconds, MOST_OF_ONE_TURN))
        else:
            self.rest(seconds)

        if self.weight_asking:
            self.weight_asked = self.weight_asking
        self.calls_per_weight += self.window / self.weight_asked
        self.weight_asking, self.had_queue = 0, False
        self.turns += 1

    cpdef void rest(self, double seconds) noexcept:
        """Note time in which the loop had little or nothing to do."""
        self._add_busy(-REST_WEIGHT * seconds)

    cdef void _add_busy(self, double seconds) noexcept:
        self.busy_seconds = min(max(self.busy_seconds + seconds, 0), 2 * BEHIND_SECONDS)
        self.is_behind = self.busy_seconds >= BEHIND_SECONDS


@cython.final
cdef class TenantBudget:
    """One tenant's part. Nothing that another tenant sends takes from its room."""

    def __init__(self, CoreBudget core not None, double weight=1):
        self.core, self.weight = core, weight
        self.calls, self.calls_per_weight = MAX_SAVED, core.calls_per_weight
        self.queued_at = -INFINITY

    cpdef double room(self) noexcept:
        """Return the calls that it may start now. Asking claims a share of the next turn."""
        cdef double earned = (self.core.calls_per_weight - self.calls_per_weight) * self.weight
        if self.asked_turn != self.core.turns:
            self.asked_turn, self.calls_per_weight = self.core.turns, self.core.calls_per_weight
            self.calls = min(self.calls + earned, MAX_SAVED)
            self.core.weight_asking += self.weight
        return self.calls

    cpdef void spend(self, bint may_owe) noexcept:
        """Note a call. With no room, one that `may_owe` is paid for out of later turns."""
        if self.room() >= 1 or may_owe:
            self.calls -= 1

    cpdef void note_queue(self, double now) noexcept:
        """Say, in each turn, that calls are waiting for room."""
        if self.core.turns - self.queued_turn > QUEUE_GAP_TURNS:
            self.queued_since = now
        self.queued_turn, self.queued_at = self.core.turns, now
        self.core.had_queue = True

    cpdef bint is_too_late(self, double arrived_at, double deadline, double now) noexcept:
        """Say whether a read that has not started is to be rejected."""
        cdef double wait = now - arrived_at, share = BURST_SHARE
        if not self.core.is_behind:
            # It ran out while calls waited here. The scheduler would blame the store.
            return wait >= deadline and self.queued_at >= arrived_at
        if self.queued_at >= arrived_at and self.queued_at - self.queued_since > deadline:
            share = LASTING_SHARE
        return wait + CALL_TURNS * self.core.turn_seconds > share * deadline
