"""The cache as the pipeline sees it, whether it is in this process or another."""

import math
from typing import NamedTuple, Protocol, Self

from microfuge.core.record import Record
from microfuge.scheduler.policy.classifier import ClassName


class Entry(NamedTuple):
    value: bytes
    flags: int = 0
    cas: int = 0
    expires_at: float = math.inf
    """On the monotonic clock."""

    @classmethod
    def from_record(cls, record: Record, asked_at: float) -> Self:
        # Counted from the asking, the copy cannot outlive the original however slow the reply.
        expires_at = math.inf if record.ttl is None else asked_at + record.ttl
        return cls(record.value, record.flags, 0, expires_at)


class Miss(NamedTuple):
    lease: int | None
    """The right to fill. It changes when another process writes the key. None: no such right."""


class Cache(Protocol):
    """No method raises: a cache that fails only misses."""

    async def get(self, key: bytes, budget: float) -> Entry | Miss | None:
        """None is a key known to be absent."""

    def fill(
        self, key: bytes, entry: Entry | None, budget: float, asked_at: float, lease: int
    ) -> None:
        """Note what the store held after `asked_at`: None for nothing."""

    async def written(self, key: bytes, entry: Entry | None, budget: float, at: float) -> None:
        """Note a write. Once this returns, the old copy is not served."""

    def note_call(self, class_name: ClassName, seconds: float) -> None:
        """Note how long the store took over a read, for a cache that evicts by cost."""

    def drop(self, key: bytes) -> None:
        """Stop serving the key's copy: here at once, and to other processes soon."""

    def stamp(self, entry: Entry, *, written: bool) -> Entry:
        """Give a cas token to an entry that is being written, or that the store returned."""

    def recognise(self, key: bytes, entry: Entry) -> Entry:
        """Give a stamped entry from the store the full token of its copy, if there is one."""
