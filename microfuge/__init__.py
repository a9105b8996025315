"""memcached-compatible middleware that keeps reads on time when the store is busy."""

from microfuge.core.deadlines import deadline
from microfuge.core.errors import (
    MicroFugeError,
    OutcomeUnknown,
    Rejected,
    SettingsError,
    StoreError,
)
from microfuge.core.staleness import stale_reads

__version__ = "0.1.0"
__all__ = [
    "MicroFugeError",
    "OutcomeUnknown",
    "Rejected",
    "SettingsError",
    "StoreError",
    "deadline",
    "stale_reads",
]
