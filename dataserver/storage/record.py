"""The bytes of one record in LevelDB.

    checksum u32 | version u8 | flags u32 | expiry u64 | value        (big-endian)

The checksum is the CRC-32 of the key and of all that follows it. Every version must keep the
first two fields, so that a newer record can be told from a damaged one.
"""

import struct
import zlib
from typing import NamedTuple

from microfuge.core.errors import StoreError
from microfuge.core.record import Record

VERSION = 1
NEVER = 0

_CHECKSUM_BYTES = 4
_FIELDS = struct.Struct(">BIQ")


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
        if self.expiry_ms == NEVER:
            return Record(self.value, self.flags)
        left_ms = self.expiry_ms - now_ms
        return Record(self.value, self.flags, left_ms / 1000) if left_ms > 0 else None


def encode(key: bytes, stored: Stored) -> bytes:
    fields = _FIELDS.pack(VERSION, stored.flags, stored.expiry_ms)
    checksum = zlib.crc32(stored.value, zlib.crc32(key + fields))
    return b"".join((checksum.to_bytes(_CHECKSUM_BYTES), fields, stored.value))


def decode(key: bytes, data: bytes) -> Stored:
    body = memoryview(data)[_CHECKSUM_BYTES:]
    if not body or zlib.crc32(body, zlib.crc32(key)) != int.from_bytes(data[:_CHECKSUM_BYTES]):
        raise Corrupt("the record is corrupt")
    if body[0] != VERSION:
        raise StoreError(
            f"the record has format version {body[0]}, and this MicroFuge reads version {VERSION}"
        )
    if len(body) < _FIELDS.size:
        raise Corrupt("the record is corrupt")
    _, flags, expiry_ms = _FIELDS.unpack_from(body)
    return Stored(bytes(body[_FIELDS.size :]), flags, expiry_ms)
