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


def too_large() -> StoreError:
    return StoreError(f"the value is larger than {MAX_VALUE_BYTES} bytes")


def check_size(size_bytes: int) -> None:
    if size_bytes > MAX_VALUE_BYTES:
        raise too_large()


def check(new: Record) -> None:
    """Refuse a record before anything is sent."""
    if len(new.value) > MAX_VALUE_BYTES:
        raise too_large()
    if not 0 <= new.flags <= MAX_FLAGS:
        raise StoreError("the flags do not fit in 32 bits")
    if new.ttl is not None and not new.ttl > 0:
        raise StoreError("the ttl must be above 0")


def to_put(value: bytes, flags: int, ttl: float | None) -> Record:
    """Return what `put` should write, or refuse it."""
    check(new := Record(value, flags, ttl and min(ttl, MAX_TTL_SECONDS)))
    return new


def to_swap(new: Record | None) -> Record | None:
    """The same for `swap`. A record read with ttl 0 was not cacheable: it names no expiry."""
    return new and to_put(new.value, new.flags, new.ttl or None)
