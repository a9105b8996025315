"""One tenant's LevelDB. Calls block, and take the time as an argument.

    "r" key               the record
    "x" expiry u64 key    the size of the value, for a record that expires
    0x00                  empty, and written only to find out whether writes work

The "x" entries let expired records be found without a scan. They are only hints: a record is
reclaimed by its own expiry. Any thread may read, but only one `Batch` may exist at a time.
"""

import contextlib
import math
from collections.abc import Iterator

from microfuge.core.errors import StoreError
from microfuge.core.record import Record
from microfuge.dataserver.storage.leveldb import LevelDB
from microfuge.dataserver.storage.record import NEVER, Stored, decode, encode

RECORD = b"r"
_HINT = b"x"
_HINT_PREFIX_BYTES = 9


class Database(LevelDB):
    """Records by key, with their expiry."""

    def get(self, key: bytes, now_ms: int) -> Record | None:
        stored = self.load(key)
        return None if stored is None else stored.live(now_ms)

    def load(self, key: bytes) -> Stored | None:
        """Return the record, even if it has expired."""
        data = self.encoded(key)
        return None if data is None else decode(key, data)

    def encoded(self, key: bytes) -> bytes | None:
        return self.read(self.name_of(key))

    def name_of(self, key: bytes) -> bytes:
        return RECORD + key

    def entries(
        self, start: bytes, stop: bytes | None, snapshot: object = None
    ) -> Iterator[tuple[bytes, bytes]]:
        """Yield the keys from `start` and below `stop`, in order, each with its encoded record."""
        return self.under(RECORD, start, stop, snapshot)

    def adopt(self, entries: list[tuple[bytes, bytes]]) -> None:
        """Take records from another database's `entries`. Corrupt ones stay corrupt."""
        names: dict[bytes, bytes | None] = {}
        for key, data in entries:
            names[self.name_of(key)] = data
            with contextlib.suppress(StoreError):
                if (stored := decode(key, data)).expiry_ms != NEVER:
                    names[_hint(key, stored.expiry_ms)] = len(stored.value).to_bytes(4)
        self.write(names)

    def disown(self, keys: list[bytes]) -> None:
        self.write({self.name_of(key): None for key in keys})

    def due(self, after: bytes, now_ms: int, max_count: int, max_bytes: int) -> list[bytes]:
        """Return the next hints whose time has come, for `Batch.reclaim`."""
        hints: list[bytes] = []
        bounds = {"start": max(after + b"\0", _HINT), "stop": _hint(b"", now_ms + 1)}
        with (
            self._using(_HINT) as db,
            db.iterator(**bounds, verify_checksums=True, fill_cache=False) as entries,
        ):
            for hint, size in entries:
                hints.append(hint)
                max_bytes -= int.from_bytes(size)
                if len(hints) == max_count or max_bytes <= 0:
                    break
        return hints


class Batch:
    """Writes that share one sync. Each sees those before it."""

    def __init__(self, database: Database, now_ms: int) -> None:
        self.lookups = 0
        """How often it has had to read the database."""
        self._database = database
        self._now_ms = now_ms
        self._records: dict[bytes, Stored | None] = {}
        self._entries: dict[bytes, bytes | None] = {}

    def put(self, key: bytes, new: Record) -> bool:
        # The old record is read only to drop its hint, which would pile up under a hot key.
        previous = None
        if new.ttl:
            with contextlib.suppress(StoreError):  # A put may replace a corrupt record.
                previous = self._load(key)
        self._replace(key, previous, Stored(new.value, new.flags, self._expiry_ms(new)))
        return True

    def delete(self, key: bytes) -> bool:
        try:
            previous = self._load(key)
        except StoreError:
            self._replace(key, None, None)
            return True
        if previous is None:
            return False
        self._replace(key, previous, None)
        return not previous.expired(self._now_ms)

    def swap(self, key: bytes, old: Record | None, new: Record | None, keep_ttl: bool) -> bool:
        previous = self._load(key)
        live = None if previous is None or previous.expired(self._now_ms) else previous
        if _content(live) != _content(old):
            return False
        if new is None:
            self._replace(key, previous, None)
        else:
            expiry_ms = live.expiry_ms if keep_ttl and live else self._expiry_ms(new)
            self._replace(key, previous, Stored(new.value, new.flags, expiry_ms))
        return True

    def reclaim(self, hints: list[bytes]) -> bool:
        for hint in hints:
            key = hint[_HINT_PREFIX_BYTES:]
            self._entries[hint] = None
            with contextlib.suppress(StoreError):  # A corrupt record stays, and stays an error.
                stored = self._load(key)
                if stored and stored.expired(self._now_ms):
                    self._replace(key, stored, None)
        return True

    def encoded(self, key: bytes) -> bytes | None:
        name = self._database.name_of(key)
        if name in self._entries:
            return self._entries[name]
        self.lookups += 1
        return self._database.encoded(key)

    def put_encoded(self, key: bytes, data: bytes | None) -> None:
        """Take a record as another database has it. A corrupt one stays corrupt."""
        previous = new = None
        with contextlib.suppress(StoreError):
            new = None if data is None else decode(key, data)
            previous = self._load(key) if new and new.expiry_ms != NEVER else None
        self._replace(key, previous, new)
        self._entries[self._database.name_of(key)] = data

    def put_entry(self, name: bytes, data: bytes | None) -> None:
        """Set or delete something that is not a record."""
        self._entries[name] = data

    def commit(self) -> None:
        if self._entries:
            self._database.write(self._entries)

    def _load(self, key: bytes) -> Stored | None:
        if key in self._records:
            return self._records[key]
        self.lookups += 1
        return self._database.load(key)

    def _expiry_ms(self, record: Record) -> int:
        return self._now_ms + math.ceil(record.ttl * 1000) if record.ttl else NEVER

    def _replace(self, key: bytes, previous: Stored | None, new: Stored | None) -> None:
        self._entries[self._database.name_of(key)] = None if new is None else encode(key, new)
        self._records[key] = new
        if previous and previous.expiry_ms != NEVER:
            self._entries[_hint(key, previous.expiry_ms)] = None
        if new and new.expiry_ms != NEVER:
            self._entries[_hint(key, new.expiry_ms)] = len(new.value).to_bytes(4)


def _hint(key: bytes, expiry_ms: int) -> bytes:
    return _HINT + expiry_ms.to_bytes(8) + key


def _content(record: Record | Stored | None) -> tuple[bytes, int] | None:
    return None if record is None else (record.value, record.flags)
