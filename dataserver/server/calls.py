"""Turns a message into a call on a tenant's keyspace."""

from collections.abc import Callable
from functools import partial
from types import NoneType
from typing import Any, Protocol

from microfuge.core.errors import StoreError
from microfuge.core.net.frames import Message, ProtocolError
from microfuge.core.record import MAX_FLAGS, MAX_TTL_SECONDS, MAX_VALUE_BYTES, Record
from microfuge.dataserver import wire
from microfuge.dataserver.storage.database import Batch
from microfuge.dataserver.storage.keyspace import Keyspace
from microfuge.dataserver.storage.usage import Io
from microfuge.dataserver.wire import checked_key

_RECORD_TYPES = bytes, int, (NoneType, float, int)
_SWAP_TYPES = bytes, (NoneType, bytes), int, bool
_SCAN_TYPES = bytes, (NoneType, bytes), int


class Caller(Protocol):
    snapshot: list[object]

    @property
    def gone(self) -> bool: ...

    def answer(self, number: int, outcome: object) -> int:
        """Send a result or an exception, and return its size in bytes."""


class Call:
    """A read or a write, on its way through the dispatcher."""

    def _begin(self, write: bool, tier: int) -> None:
        self.write = write
        self.tier = tier
        self.brief = False
        """Whether it reads one record on the fast device."""
        self.records = 1
        """Each counts as a request."""
        self.ios: list[Io] = []

        # Set by the session.
        self.caller: Caller
        self.number = self.held_bytes = 0

        # Set by the dispatcher.
        self.order = 0
        self.estimate = self.expected_bytes = 0.0
        self.place = 1.0
        """What it takes of the depth."""
        self.on_reservation = self.stalled = False


class Read(Call):
    """`read` is given the list to which it adds its IOs."""

    def __init__(self, read: Callable[[list[Io]], object]) -> None:
        self._begin(False, 0)
        self._read = read

    def run(self) -> object:
        """Blocks."""
        return self._read(self.ios)


class Get(Read):
    """A read of one record."""

    def __init__(self, keyspace: Keyspace, key: bytes) -> None:
        self._begin(False, keyspace.tier_of(key))
        self.brief = self.tier == 0
        self._keyspace = keyspace
        self._key = key

    def run(self) -> object:
        return self._keyspace.get(self._key, self.ios)


class Page(Read):
    """A read of up to `most` records. Once it has run, it counts for those that it found."""

    def __init__(
        self, run: Callable[[list[Io]], Any], most: int, count: Callable[[Any], int]
    ) -> None:
        super().__init__(run)
        self.records = max(most, 1)
        self._count = count

    def settle(self, outcome: object) -> int:
        """Return how many fewer records it read than it might have."""
        most = self.records
        if not isinstance(outcome, Exception):
            self.records = max(self._count(outcome), 1)
        return most - self.records


class Write(Call):
    """`apply` makes the change, in the batch that it shares a sync with."""

    def __init__(
        self, apply: Callable[[Batch], bool], tier: int, key: bytes, new: Record | None, reads: bool
    ) -> None:
        self._begin(True, tier)
        self.apply = apply
        self.instalment: Io
        self.value_bytes = len(new.value) if new is not None else 0
        self.size_bytes = len(key) + self.value_bytes
        self.deletes = new is None
        self.reads = reads


def parse(message: Message, keyspace: Keyspace, caller: Caller) -> Call | None:
    """Return None for a message that is no call, or has the wrong fields for one.

    Raises `StoreError` for a request that is out of bounds, and `ProtocolError` for a bad record.
    """
    name, count = message[0], len(message) - 2
    if name == "get" and count == 1 and isinstance(message[2], bytes):
        return Get(keyspace, checked_key(message[2]))
    if name == "put" and count >= 1 and isinstance(message[2], bytes):
        return _put(keyspace, message[2], message[3:])
    if name == "delete" and count == 1 and isinstance(message[2], bytes):
        key = checked_key(message[2])
        return Write(partial(Batch.delete, key=key), keyspace.tier_of(key), key, None, True)
    if name == "swap" and _has_types(message[2:6], _SWAP_TYPES):
        return _swap(keyspace, message[2:])
    if name == "get_many" and _has_types(message[2:], (bytes,) * count):
        return Page(partial(keyspace.get_many, list(map(checked_key, message[2:]))), count, len)
    if name == "scan" and _has_types(message[2:], _SCAN_TYPES):
        return _scan(keyspace, caller, *message[2:])
    if name == "snapshot" and count == 0:
        return Read(partial(_take_snapshot, keyspace, caller))
    return None


def _has_types(fields: list[Any], types: tuple[Any, ...]) -> bool:
    if len(fields) != len(types):
        return False
    for at in range(len(types)):  # noqa: SIM110 - compiled, a loop is quicker than `all`
        if not isinstance(fields[at], types[at]):
            return False
    return True


def _put(keyspace: Keyspace, key: bytes, fields: list[Any]) -> Write:
    new, tier = _record(fields), keyspace.tier_of(checked_key(key))
    return Write(lambda batch: batch.put(key, new), tier, key, new, bool(new.ttl))


def _swap(keyspace: Keyspace, fields: list[Any]) -> Write:
    key, value, flags, keep_ttl = fields[:4]
    old = None if value is None else Record(value, flags)
    new = _record(fields[4:]) if fields[4:] else None
    swap = partial(Batch.swap, key=checked_key(key), old=old, new=new, keep_ttl=keep_ttl)
    return Write(swap, keyspace.tier_of(key), key, new, True)


def _scan(keyspace: Keyspace, caller: Caller, start: bytes, stop: bytes | None, limit: int) -> Page:
    if not 1 <= limit <= wire.MAX_KEYS:
        raise StoreError(f"a page of a scan has 1 to {wire.MAX_KEYS} records")
    return Page(
        lambda ios: keyspace.scan(start, stop, limit, caller.snapshot, ios),
        limit,
        lambda found: len(found[0]),
    )


def _take_snapshot(keyspace: Keyspace, caller: Caller, _: list[Io]) -> None:
    caller.snapshot = keyspace.snapshot()


def _record(fields: list[Any]) -> Record:
    if not _has_types(fields, _RECORD_TYPES):
        raise ProtocolError("a record is not a value, its flags and its ttl")
    value, flags, ttl = fields
    if len(value) > MAX_VALUE_BYTES:
        raise StoreError(f"the value is larger than {MAX_VALUE_BYTES} bytes")
    if not 0 <= flags <= MAX_FLAGS:
        raise StoreError("the flags do not fit in 32 bits")
    if ttl is not None and not 0 < ttl <= MAX_TTL_SECONDS:
        raise StoreError(f"the ttl must be above 0 and at most {MAX_TTL_SECONDS}")
    return Record(value, flags, ttl)
