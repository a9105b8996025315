"""A LevelDB as named entries, and what to do when its disk fails, fills or flips a bit.

After a failed write the log may end in half a record, so no more are taken until `reopen`. A block
that fails its checksum is an error for every read that needs it, until `repair` cuts it out.

Every method blocks, and any thread may call any of them, except that one thread at a time may
`write`, `reopen` or `repair`.
"""

import contextlib
import os
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import plyvel

from microfuge.core.errors import OutcomeUnknown, StoreError
from microfuge.core.settings.dataserver import WRITE_BUFFER_BYTES
from microfuge.dataserver.storage.folder import remove_durably, write_durably
from microfuge.dataserver.storage.record import Corrupt
from microfuge.dataserver.wire import TryAgain

REPAIRING, PROBE = "REPAIRING", "PROBE"
PROBE_BYTES = 4 << 20
"""Beyond the size of the logs, which opening rewrites as a table."""
READERS_SECONDS = 5.0
"""How long calls under way may take to end, before the database is closed under them."""
REGION_BYTES = 3
"""Damage is remembered by so much of a name, which in a cluster tells its partition."""
IN_COMPACTION = b"?"
"""The region of damage that a compaction has met. Opening again would only meet it again."""
START, END = b"\0", b"\xff"
"""Below and above every name."""

# Without paranoid checks, recovery skips a damaged log and old values come back.
_OPTIONS = {"paranoid_checks": True, "bloom_filter_bits": 10}
_SCAN = {"verify_checksums": True, "fill_cache": False}
_BISECTED_BYTES = 64
_LEVEL_MEGABYTES = re.compile(rb"(\d+) +(\d+)$", re.MULTILINE)


class Damaged(Corrupt):
    """One of LevelDB's files is corrupt, and not just one record in it."""


class Gap(NamedTuple):
    """Stands in a scan for keys that may have been lost, from its own key and below `stop`."""

    stop: bytes | None


class _Snapshot(NamedTuple):
    source: plyvel.DB
    view: plyvel.DB


class LevelDB:
    """Entries in order of name. The module's docstring says how it meets faults."""

    def __init__(self, path: Path, write_buffer_bytes: int = WRITE_BUFFER_BYTES) -> None:
        self.path = path
        self.write_buffer_bytes = write_buffer_bytes
        self.write_failure: str | None = None
        self.damaged: frozenset[bytes] = frozenset()
        """The first bytes of the names at which damage was met."""
        self.has_garbage = True
        """Whether a compaction might give room back."""
        opener = _repaired if (path / REPAIRING).exists() else _open
        self._db: plyvel.DB | None = opener(path, write_buffer_bytes)
        self._users: list[None] = []  # A counter that threads can share without a lock.
        self._unsure: list[bytes] = []
        self._undo: dict[bytes, bytes | None] = {}

    def read(self, name: bytes, snapshot: object = None) -> bytes | None:
        self._users.append(None)  # As `_using` does, at a fraction of its cost.
        try:
            if (source := self._db) is None or snapshot is not None:
                source = self._source(snapshot)
            data: bytes | None = source.get(name, verify_checksums=True)
        except plyvel.Error as error:
            raise self._read_error(error, name) from error
        finally:
            self._users.pop()
        return data

    def snapshot(self) -> object:
        """The database as it is now, for reads and scans, until the result is dropped."""
        with self._using() as db:
            return _Snapshot(db, db.snapshot())

    def under(
        self, prefix: bytes, start: bytes = b"", stop: bytes | None = None, snapshot: object = None
    ) -> Iterator[tuple[bytes, bytes]]:
        """Yield the entries under `prefix`, which is left off, from `start` and below `stop`."""
        name, end = prefix + start, _end_of(prefix, stop)
        with self._using(name) as db:
            with self._source(snapshot).iterator(start=name, stop=end, **_SCAN) as entries:
                for name, data in entries:
                    yield name[len(prefix) :], data
            # plyvel's iterator reports a damaged block only if a readable entry follows it. The
            # raw one always does, but cannot read a snapshot, so it goes over the end again.
            with db.raw_iterator(**_SCAN) as rest:
                rest.seek(name)
                while rest.valid() and rest.key() < end:
                    rest.next()

    def salvage(
        self, prefix: bytes, start: bytes = b"", stop: bytes | None = None, snapshot: object = None
    ) -> Iterator[tuple[bytes, bytes | Gap]]:
        """As `under`, but it goes on past damage, with a `Gap` wherever that may hide keys."""
        while True:
            with contextlib.suppress(Damaged):
                for key, data in self.under(prefix, start, stop, snapshot):
                    yield key, data
                    start = key + b"\0"
                return
            name = self.next_name(prefix + start)
            if name >= _end_of(prefix, stop):
                yield start, Gap(stop)
                return
            if (key := name[len(prefix) :]) > start:
                yield start, Gap(key)
            start = key + b"\0"
            try:  # The damaged block may hold a newer value, which only a lookup would notice.
                if (found := self.read(name, snapshot)) is not None:
                    yield key, found
            except Damaged:
                yield key, Gap(start)

    def next_name(self, start: bytes) -> bytes:
        """The first name from `start` on that damage does not hide, or `END`."""
        with self._using(start) as db, db.raw_iterator(**_SCAN) as names:
            with contextlib.suppress(plyvel.CorruptionError):
                names.seek(start)
            return bytes(names.key()) if names.valid() else END

    def write(self, entries: dict[bytes, bytes | None]) -> None:
        """Set or delete all the entries or none, and return once that is on disk."""
        if self.write_failure:
            raise StoreError(f"LevelDB takes no writes since one failed: {self.write_failure}")
        with self._using() as db:
            try:
                _write(db, entries)
            except plyvel.Error as error:
                if isinstance(error, plyvel.CorruptionError):
                    self.damaged |= {IN_COMPACTION}
                self.write_failure, self._unsure = _cause(error), list(entries)
                raise OutcomeUnknown(f"LevelDB cannot write: {self.write_failure}") from error
        self.has_garbage = self.has_garbage or None in entries.values()

    def size_bytes(self) -> int:
        with self._using() as db:
            return int(db.approximate_size(START, END))

    def stored_bytes(self, prefixes: list[bytes]) -> list[int]:
        """Roughly what the tables hold under each prefix, garbage included."""
        with self._using() as db:
            return list(db.approximate_sizes(*((each, _end_of(each)) for each in prefixes)))

    def compacted_bytes(self) -> tuple[int, int]:
        """What flushes and compactions have read and written, to the nearest MB of each level."""
        with self._using() as db:
            levels = _LEVEL_MEGABYTES.findall(db.get_property(b"leveldb.stats"))
        return sum(int(mb) for mb, _ in levels) << 20, sum(int(mb) for _, mb in levels) << 20

    def compact_some(self, start: bytes, end: bytes, most_bytes: int) -> bytes:
        """Drop the garbage from `start` on, and return how far that got.

        New tables are written before the old ones go, so it takes only about `most_bytes` of them.
        """
        with self._using() as db:
            stop = end
            if db.approximate_size(start, end) > most_bytes:
                low, high = (int.from_bytes(x.ljust(_BISECTED_BYTES, b"\0")) for x in (start, end))
                while high - low > 1:
                    middle = (low + high) // 2
                    size = db.approximate_size(start, middle.to_bytes(_BISECTED_BYTES))
                    low, high = (low, middle) if size > most_bytes else (middle, high)
                stop = high.to_bytes(_BISECTED_BYTES)
            db.compact_range(start=start, stop=stop)
        return stop

    def reopen(self) -> None:
        """Take writes again, if the disk does. No entry changes: the failed write is undone."""
        _probe(self.path)  # Opening needs to write, and reads should go on while it cannot.
        if self._db is not None:
            self._undo = {name: self.read(name) for name in self._unsure}
            self._close_when_idle()
        db = _open(self.path, self.write_buffer_bytes)
        try:
            _write(db, self._undo)
        except plyvel.Error as error:
            db.close()
            raise StoreError(f"LevelDB cannot write: {_cause(error)}") from error
        self._db, self.write_failure, self.has_garbage = db, None, True

    def repair(self) -> None:
        """Cut out what is damaged. Its entries are lost, and older values of them may come back."""
        self._close_when_idle()
        self._db = _repaired(self.path, self.write_buffer_bytes)
        self.write_failure, self.damaged = None, frozenset()

    def close(self) -> None:
        """plyvel does not wait for calls in other threads, so the caller must."""
        if self._db is not None:
            self._db.close()

    def _close_when_idle(self) -> None:
        db, self._db = self._db, None
        give_up_at = time.monotonic() + READERS_SECONDS
        while self._users:
            if time.monotonic() > give_up_at:
                self._db = db
                raise StoreError("LevelDB is still being read")
            time.sleep(0.001)
        if db is not None:
            db.close()

    @contextlib.contextmanager
    def _using(self, name: bytes = b"") -> Iterator[plyvel.DB]:
        self._users.append(None)
        try:
            yield self._source()
        except plyvel.Error as error:
            raise self._read_error(error, name) from error
        finally:
            self._users.pop()

    def _source(self, snapshot: object = None) -> plyvel.DB:
        if (db := self._db) is None:
            raise TryAgain("LevelDB is being opened again, after a fault of its disk")
        if not isinstance(snapshot, _Snapshot):
            return db
        if snapshot.source is not db:
            raise StoreError("the snapshot has ended, since LevelDB was opened again")
        return snapshot.view

    def _read_error(self, error: plyvel.Error, name: bytes) -> StoreError:
        if not isinstance(error, plyvel.CorruptionError):
            return StoreError(f"LevelDB cannot read: {_cause(error)}")
        self.damaged |= {name[:REGION_BYTES]}
        return Damaged(f"LevelDB cannot read: {_cause(error)}")


def _open(path: Path, write_buffer_bytes: int) -> plyvel.DB:
    # LevelDB would start afresh, and delete the tables as leftovers.
    if not (path / "CURRENT").exists() and any([*path.glob("*.ldb"), *path.glob("*.log")]):
        raise StoreError(f"cannot open the LevelDB in {path}: its file CURRENT is missing")
    try:
        return plyvel.DB(
            str(path), create_if_missing=True, write_buffer_size=write_buffer_bytes, **_OPTIONS
        )
    except plyvel.Error as error:
        raise StoreError(f"cannot open the LevelDB in {path}: {_cause(error)}") from error


def _repaired(path: Path, write_buffer_bytes: int) -> plyvel.DB:
    """The damaged files are kept, in lost/. If this is cut short, the next opening repeats it."""
    try:
        with contextlib.ExitStack() as opened:
            write_durably(path / REPAIRING, "")
            plyvel.repair_db(str(path), **_OPTIONS)
            db = opened.enter_context(contextlib.closing(_open(path, write_buffer_bytes)))
            # All tables are now in level 0, where a lookup takes the latest file for the newest.
            db.compact_range(start=START, stop=END)
            _write(db, {})  # The only way to hear that the compaction failed.
            remove_durably(path / REPAIRING)
            opened.pop_all()
    except (plyvel.Error, OSError) as error:
        raise StoreError(f"cannot repair the LevelDB in {path}: {_cause(error)}") from error
    return db


def _probe(path: Path) -> None:
    try:
        size_bytes = PROBE_BYTES + sum(log.stat().st_size for log in path.glob("*.log"))
        try:
            with (path / PROBE).open("wb") as file:
                file.write(bytes(size_bytes))
                file.flush()
                os.fsync(file.fileno())
        finally:
            (path / PROBE).unlink(missing_ok=True)
    except OSError as error:
        raise StoreError(f"the disk still fails writes: {error.strerror}") from None


def _write(db: plyvel.DB, entries: dict[bytes, bytes | None]) -> None:
    batch = db.write_batch(sync=True)
    for name, data in entries.items():
        if data is None:
            batch.delete(name)
        else:
            batch.put(name, data)
    batch.write()


def _end_of(prefix: bytes, stop: bytes | None = None) -> bytes:
    return (int.from_bytes(prefix) + 1).to_bytes(len(prefix)) if stop is None else prefix + stop


def _cause(error: Exception) -> str:
    """LevelDB's status without the file name or key that it may quote."""
    if isinstance(error, plyvel.CorruptionError):
        return "its files are corrupt"
    status = error.args[-1]
    text = status.decode(errors="replace") if isinstance(status, bytes) else str(status)
    return text.rpartition(": ")[2]
