"""The limits that every store keeps."""

from microfuge.core.errors import StoreError
from microfuge.core.record import (
    MAX_FLAGS,
    MAX_STORE_SECONDS,
    MAX_TTL_SECONDS,
    MAX_VALUE_BYTES,
    Record,
)

OPEN_TIMEOUT_SECONDS = 3.0
BACKSTOP_SECONDS = MAX_STORE_SECONDS
"""Callers set the real timeout, by cancelling. This one only ends a call that nobody else would."""


def check_size(size_bytes: int) -> None:
    if size_bytes > MAX_VALUE_BYTES:
        raise StoreError(f"the value is larger than {MAX_VALUE_BYTES} bytes")


def to_put(value: bytes, flags: int, ttl: float | None) -> Record:
    """Return what `put` should write, or refuse it before anything is sent."""
    check_size(len(value))
    if not 0 <= flags <= MAX_FLAGS:
        raise StoreError("the flags do not fit in 32 bits")
    if ttl is not None and not ttl > 0:
        raise StoreError("the ttl must be above 0")
    return Record(value, flags, ttl and min(ttl, MAX_TTL_SECONDS))


def to_swap(new: Record | None) -> Record | None:
    """The same for `swap`. A record read with ttl 0 was not cacheable: it names no expiry."""
    return new and to_put(new.value, new.flags, new.ttl or None)
