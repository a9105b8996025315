"""A tenant's records in a file, taken from and given back to a running dataserver.

    "microfuge-backup 1\\n"
    checksum u32 | key size u32 | value size u32 | flags u32 | expiry u64 | key | value
    ...
    the same with a key size of 2**32 - 1, and the count as its expiry

Integers are big-endian. The checksum is the CRC-32 of the rest, and expiry is Unix milliseconds.
"""

import asyncio
import contextlib
import math
import re
import struct
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

from microfuge.core.errors import SettingsError
from microfuge.core.record import MAX_VALUE_BYTES
from microfuge.dataserver.storage.folder import replace_durably
from microfuge.dataserver.storage.record import NEVER, Stored
from microfuge.stores import Store
from microfuge.stores.dataserver.cluster import ClusterStore
from microfuge.stores.dataserver.standalone import DataServerStore

VERSION = 1
RESTORE_CALLS = 64
RESTORE_BYTES = 8 << 20

_FIELDS = struct.Struct(">IIIQ")
_CHECKSUM_BYTES = 4
_END = 2**32 - 1


async def back_up(
    store: DataServerStore | ClusterStore, path: Path, on_corrupt: Callable[[bytes], object]
) -> int:
    """Return how many records were saved. The file appears only once it is whole."""
    count = 0
    with _replacing(path) as file:
        file.write(b"microfuge-backup %d\n" % VERSION)
        async for key, record in store.scan(on_corrupt=on_corrupt):
            expiry_ms = math.ceil((time.time() + record.ttl) * 1000) if record.ttl else NEVER
            fields = _FIELDS.pack(len(key), len(record.value), record.flags, expiry_ms)
            _write(file, fields + key + record.value)
            count += 1
        _write(file, _FIELDS.pack(_END, 0, 0, count))
    return count


async def restore(store: Store, path: Path) -> int:
    """Put the records that have not expired, and return how many. A damaged file puts none."""
    for _ in _records(path):
        pass
    count = 0
    for step in _steps(path):
        puts = [
            store.put(key, record.value, flags=record.flags, ttl=record.ttl)
            for key, stored in step
            if (record := stored.live(int(time.time() * 1000)))
        ]
        for outcome in await asyncio.gather(*puts, return_exceptions=True):
            if outcome is not None:
                raise outcome
        count += len(puts)
    return count


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    try:
        if path.exists() and not path.is_file():
            raise SettingsError(f"{path}: not an ordinary file")
        with tempfile.TemporaryDirectory(prefix=f".{path.name}.", dir=path.parent) as folder:
            draft = Path(folder) / "draft"
            draft.touch(0o600)
            with draft.open("wb") as file:
                yield file
            replace_durably(draft, path)
    except OSError as error:
        raise SettingsError(f"{path}: {error.strerror}") from None


def _write(file: BinaryIO, body: bytes) -> None:
    file.write(zlib.crc32(body).to_bytes(_CHECKSUM_BYTES) + body)


def _steps(path: Path) -> Iterator[list[tuple[bytes, Stored]]]:
    step, size_bytes = [], 0
    for key, stored in _records(path):
        step.append((key, stored))
        size_bytes += len(stored.value)
        if len(step) == RESTORE_CALLS or size_bytes > RESTORE_BYTES:
            yield step
            step, size_bytes = [], 0
    yield step


def _records(path: Path) -> Iterator[tuple[bytes, Stored]]:
    try:
        if path.exists() and not path.is_file():  # A pipe could not be checked and then read.
            raise ValueError("is not an ordinary file")
        with path.open("rb") as file:
            if not (match := re.fullmatch(rb"microfuge-backup (\d{1,9})\n", file.readline(32))):
                raise ValueError("is not a MicroFuge backup")
            if (version := int(match[1])) != VERSION:
                raise ValueError(
                    f"has backup version {version}, and this MicroFuge reads version {VERSION}"
                )
            yield from _entries(file)
    except OSError as error:
        raise SettingsError(f"{path}: {error.strerror}") from None
    except ValueError as error:
        raise SettingsError(f"{path} {error}") from None


def _entries(file: BinaryIO) -> Iterator[tuple[bytes, Stored]]:
    count = 0
    while len(head := file.read(_CHECKSUM_BYTES + _FIELDS.size)) == _CHECKSUM_BYTES + _FIELDS.size:
        checksum, fields = int.from_bytes(head[:_CHECKSUM_BYTES]), head[_CHECKSUM_BYTES:]
        key_bytes, value_bytes, flags, expiry_ms = _FIELDS.unpack(fields)
        if key_bytes == _END and zlib.crc32(fields) == checksum and expiry_ms == count:
            if file.read(1):
                raise ValueError(f"is damaged: more follows the end of its {count} records")
            return
        body = file.read(min(key_bytes + value_bytes, 2 * MAX_VALUE_BYTES))
        if key_bytes == _END or zlib.crc32(body, zlib.crc32(fields)) != checksum:
            break
        yield body[:key_bytes], Stored(body[key_bytes:], flags, expiry_ms)
        count += 1
    raise ValueError(f"is damaged or cut short after {count} records")
