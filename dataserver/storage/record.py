"""The bytes of one record in LevelDB.

    checksum u32 | version u8 | flags u32 | expiry u64 | value        (big-endian)

The checksum is the CRC-32 of the key and of all that follows it. Every version must keep the
first two fields, so that a newer record can be told from a damaged one.
"""

import struct
from collections.abc import Callable
from typing import NamedTuple
from zlib import crc32

from microfuge.core.errors import StoreError
from microfuge.core.record import Record

VERSION = 1
NEVER = 0

_CHECKSUM_BYTES = 4
_FIELDS = struct.Struct(">BIQ")
_HEADER = struct.Struct(">IBIQ")
_HEADER_BYTES = _HEADER.size

Fields = tuple[bytes, int, float | None]
"""A value, its flags, and the seconds that it has left."""


class Corrupt(StoreError):
    """What the disk gave back is not what was written."""


class Stored(NamedTuple):
    value: bytes
    flags: int = 0
    expiry_ms: int = NEVER
    """Unix time."""

    def expired(self, now_ms: int) -> bool:
        return self.expiry_ms != NEVER and self.expiry_ms <= now_ms

    def live(self, now_ms: int) -> Record | None:
        fields = _live(self, lambda: now_ms)
        return None if fields is None else Record(*fields)


def encode(key: bytes, stored: Stored) -> bytes:
    fields = _FIELDS.pack(VERSION, stored.flags, stored.expiry_ms)
    checksum = crc32(stored.value, crc32(key + fields))
    return b"".join((checksum.to_bytes(_CHECKSUM_BYTES), fields, stored.value))


def decode(key: bytes, data: bytes) -> Stored:
    return Stored(*_unpack(key, data))


def live_fields(key: bytes, data: bytes, now_ms: Callable[[], int]) -> Fields | None:
    """Decode a record for a reader, or return None if it has expired."""
    return _live(_unpack(key, data), now_ms)


def _live(stored: tuple[bytes, int, int], now_ms: Callable[[], int]) -> Fields | None:
    value, flags, expiry_ms = stored
    if expiry_ms == NEVER:
        return value, flags, None
    left_ms = expiry_ms - now_ms()
    return (value, flags, left_ms / 1000) if left_ms > 0 else None


def _unpack(key: bytes, data: bytes) -> tuple[bytes, int, int]:
    # A newer version's header may be shorter, and must still be told from damage.
    header = data if len(data) >= _HEADER_BYTES else data.ljust(_HEADER_BYTES)
    checksum, version, flags, expiry_ms = _HEADER.unpack_from(header)
    value = data[_HEADER_BYTES:]
    found = crc32(value, crc32(key + data[_CHECKSUM_BYTES:_HEADER_BYTES]))
    if len(data) <= _CHECKSUM_BYTES or found != checksum:
        raise Corrupt("the record is corrupt")
    if version != VERSION:
        raise StoreError(
            f"the record has format version {version}, and this MicroFuge reads version {VERSION}"
        )
    if len(data) < _HEADER_BYTES:
        raise Corrupt("the record is corrupt")
    return value, flags, expiry_ms
