"""Checks that a record of calls is linearizable, a key at a time.

It is the just-in-time search of Lowe, *Testing for linearizability* (2017): keep every state that
the key could be in, and when a call returns, keep those in which it can have taken effect. A write
with an unknown outcome never returns, so it may take effect at any later time, or not at all.
"""

from collections import defaultdict
from typing import NamedTuple

OK, FAILED, UNKNOWN = "ok", "failed", "unknown"


class Call(NamedTuple):
    key: str
    kind: str
    """get, put, delete or swap."""
    began: float
    ended: float
    outcome: str = OK
    result: object = None
    new: str | None = None
    old: str | None = None
    via: str = ""

    @property
    def only_reads(self):
        return self.kind == "get" or (self.outcome == OK and self.result is False)

    def fits(self, value):
        """Whether it can take effect, with the result that it had, on a key with this value."""
        if self.kind == "get":
            return value == self.result
        if self.kind == "swap":
            return (value == self.old) == (self.result is not False)
        return self.kind == "put" or (value is not None) == (self.result is not False)


class Violation(NamedTuple):
    call: Call
    possible: set

    def __str__(self):
        call = self.call
        return (
            f"at {call.began:.3f} s, {call.kind} {call.key} {call.via} gave {call.result!r},"
            f" when the key held one of {sorted(self.possible, key=str)}"
        )


def check(calls):
    """Return the first violation on each key that has one. Every key starts absent."""
    by_key = defaultdict(list)
    for call in calls:
        if call.outcome == OK or (call.outcome == UNKNOWN and call.kind != "get"):
            by_key[call.key].append(call)
    return [violation for each in by_key.values() if (violation := _check_key(each))]


def _check_key(calls):
    unknown = frozenset(n for n, call in enumerate(calls) if call.outcome == UNKNOWN)
    events = [(call.began, False, n) for n, call in enumerate(calls)]
    events += [(call.ended, True, n) for n, call in enumerate(calls) if n not in unknown]
    # A state is a value, and those of the pending calls that have taken effect.
    states, pending = {(None, frozenset())}, {}
    for _, returns, number in sorted(events):
        if not returns:
            pending[number] = calls[number]
            states = {_with_reads(*state, pending) for state in states}
            continue
        if not (after := _reach(number, states, pending)):
            return Violation(calls[number], {value for value, _ in states})
        del pending[number]
        states = _least_spent({(value, done - {number}) for value, done in after}, unknown)
    return None


def _with_reads(value, done, pending):
    """A read changes nothing, so it loses nothing by taking effect as soon as it can."""
    return value, done | {n for n, call in pending.items() if call.only_reads and call.fits(value)}


def _reach(number, states, pending):
    reached, seen, stack = set(), set(states), list(states)
    while stack:
        value, done = state = stack.pop()
        if number in done:
            reached.add(state)
            continue
        for other, call in pending.items():
            if other not in done and not call.only_reads and call.fits(value):
                following = _with_reads(call.new, done | {other}, pending)
                if following not in seen:
                    seen.add(following)
                    stack.append(following)
    return reached


def _least_spent(states, unknown):
    """Of two states that differ only in the unknown writes used, the one with fewer can do more."""
    return {
        (value, done)
        for value, done in states
        if not any(v == value and d < done and done - d <= unknown for v, d in states)
    }
