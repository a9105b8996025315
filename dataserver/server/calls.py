"""Turns a message into a call on a tenant's keyspace."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

from microfuge.core.errors import StoreError
from microfuge.core.net.frames import Message, ProtocolError
from microfuge.core.record import MAX_FLAGS, MAX_TTL_SECONDS, MAX_VALUE_BYTES, Record
from microfuge.dataserver import wire
from microfuge.dataserver.storage.database import Batch
from microfuge.dataserver.storage.keyspace import Keyspace
from microfuge.dataserver.storage.usage import Io
from microfuge.dataserver.wire import checked_key


class Caller(Protocol):
    snapshot: list[object]

    @property
    def gone(self) -> bool: ...

    def answer(self, number: int, outcome: object) -> int:
        """Send a result or an exception, and return its size in bytes."""


class Call:
    write: bool
    brief = False
    """Whether it reads one record on the fast device."""
    records = 1
    """Each counts as a request."""

    # Set by the session.
    caller: Caller
    number: int
    held_bytes: int
    ios: list[Io]

    # Set by the dispatcher.
    order: int
    estimate: float
    on_reservation: bool
    expected_bytes = 0.0
    place = 1.0
    """What it takes of the depth."""
    stalled = False


class Read(Call):
    write = False

    def __init__(self, run: Callable[[list[Io]], object], tier: int | None = None) -> None:
        """`tier` is that of a read of one record."""
        self.run = run
        self.tier = tier or 0
        self.brief = tier == 0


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
    write = True
    instalment: Io

    def __init__(
        self, apply: Callable[[Batch], bool], tier: int, key: bytes, new: Record | None, reads: bool
    ) -> None:
        self.apply = apply
        self.tier = tier
        self.value_bytes = len(new.value) if new else 0
        self.size_bytes = len(key) + self.value_bytes
        self.deletes = new is None
        self.reads = reads


def parse(message: Message, keyspace: Keyspace, caller: Caller) -> Read | Write:
    """Raises `StoreError` for a request that is out of bounds, and `ProtocolError` for nonsense."""
    match message:
        case ["get", _, bytes(key)]:
            return Read(partial(keyspace.get, checked_key(key)), keyspace.tier_of(key))
        case ["put", _, bytes(key), *fields]:
            record = _record(fields)
            put = partial(Batch.put, key=checked_key(key), new=record)
            return Write(put, keyspace.tier_of(key), key, record, reads=bool(record.ttl))
        case ["delete", _, bytes(key)]:
            delete = partial(Batch.delete, key=checked_key(key))
            return Write(delete, keyspace.tier_of(key), key, None, reads=True)
        case ["swap", _, bytes(key), bytes() | None as value, int(flags), bool(keep_ttl), *fields]:
            old = None if value is None else Record(value, flags)
            new = _record(fields) if fields else None
            swap = partial(Batch.swap, key=checked_key(key), old=old, new=new, keep_ttl=keep_ttl)
            return Write(swap, keyspace.tier_of(key), key, new, reads=True)
        case ["get_many", _, *keys] if all(isinstance(key, bytes) for key in keys):
            return Page(
                partial(keyspace.get_many, [checked_key(key) for key in keys]), len(keys), len
            )
        case ["scan", _, bytes(start), bytes() | None as stop, int(limit)]:
            if not 1 <= limit <= wire.MAX_KEYS:
                raise StoreError(f"a page of a scan has 1 to {wire.MAX_KEYS} records")
            return Page(
                lambda ios: keyspace.scan(start, stop, limit, caller.snapshot, ios),
                limit,
                lambda found: len(found[0]),
            )
        case ["snapshot", _]:
            return Read(partial(_take_snapshot, keyspace, caller))
    raise ProtocolError("an unknown or malformed message")


def _take_snapshot(keyspace: Keyspace, caller: Caller, _: list[Io]) -> None:
    caller.snapshot = keyspace.snapshot()


def _record(fields: list[Any]) -> Record:
    match fields:
        case [bytes(value), int(flags), float() | int() | None as ttl]:
            if len(value) > MAX_VALUE_BYTES:
                raise StoreError(f"the value is larger than {MAX_VALUE_BYTES} bytes")
            if not 0 <= flags <= MAX_FLAGS:
                raise StoreError("the flags do not fit in 32 bits")
            if ttl is not None and not 0 < ttl <= MAX_TTL_SECONDS:
                raise StoreError(f"the ttl must be above 0 and at most {MAX_TTL_SECONDS}")
            return Record(value, flags, ttl)
    raise ProtocolError("a record is not a value, its flags and its ttl")
