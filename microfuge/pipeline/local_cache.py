"""The gateway's copies of what the store holds, and their cas tokens.

A token must outlive eviction, yet a store may hold nothing but plain bytes. So its high bits are
a digest of the value and flags. Its low bits number the write that made the copy, which tells
apart two writes of the same value; they are 0, for unknown, in a copy read from the store. But once
a feed has said that another process wrote the key, they number that write. A token from before it
is then refused, even if the value has come back.
"""

import asyncio
import hashlib
import itertools
import math
import time
from collections import OrderedDict
from typing import TYPE_CHECKING

from microfuge.pipeline.cache import Entry, Miss
from microfuge.pipeline.following import Following
from microfuge.scheduler.policy.classifier import Classifier, ClassName

if TYPE_CHECKING:
    from microfuge.cache.storage.miss_costs import MissCosts
    from microfuge.cache.storage.table import Table

# 53 bits in all, since PHP and JavaScript clients keep a token in a float.
DIGEST_BYTES = 5
SERIAL_BITS = 13
SERIAL_MASK = (1 << SERIAL_BITS) - 1

MAX_CHANGED_KEYS = 16_384  # about 3 MB; a token is seldom held for more than a second


# The pipeline sees all writes to this cache, and outdates its own fills.
_MISS = Miss(lease=0)


def accepts(entry: Entry, cas: int) -> bool:
    """Say whether `cas` could have come from this entry."""
    return cas == entry.cas or cas & ~SERIAL_MASK == entry.cas


def _digest(value: bytes, flags: int) -> int:
    digest = hashlib.blake2b(value, digest_size=DIGEST_BYTES, salt=flags.to_bytes(4)).digest()
    return (int.from_bytes(digest) or 1) << SERIAL_BITS


class LocalCache:
    def __init__(
        self,
        table: "Table",
        *,
        fill_ttl: float,
        absent_ttl: float,
        max_value_bytes: int,
        costs: "MissCosts | None" = None,
        classifier: Classifier | None = None,
    ) -> None:
        self.stale_ttl = 0.0
        """How long after its end a copy is kept, for `stale` alone."""
        self.following = Following()
        self._costs = costs
        self._classifier = classifier or Classifier()
        self._table = table
        self._fill_ttl = fill_ttl
        self._absent_ttl = absent_ttl
        self._max_value_bytes = max_value_bytes
        self._serials = itertools.cycle(range(1, SERIAL_MASK + 1))
        self._changed: OrderedDict[bytes, int] = OrderedDict()
        """The serials of the cached keys that others wrote last."""

    async def get(self, key: bytes, budget: float) -> Entry | Miss | None:
        return self.peek(key, budget)

    def peek(self, key: bytes, budget: float) -> Entry | Miss | None:
        now = time.monotonic()
        found = None if now > self._table.trusted_until else self._table.get(key, now, budget)
        if found is None:
            return _MISS
        value, flags, cas, expires_at = found
        return None if value is None else Entry(value, flags, cas, expires_at)

    def stale(self, key: bytes) -> Entry | None:
        """Return the copy that ended last, unless the store's own record has expired."""
        now = time.monotonic()
        found = self._table.get_stale(key, now, self.stale_ttl)
        return entry if found and (entry := Entry(*found)).expires_at > now else None

    def catching_up(self) -> "asyncio.Future[None] | None":
        """If copies are not trusted just now but soon may be, return the wait for that."""
        return self.following.catch_up() if time.monotonic() > self._table.trusted_until else None

    def changed(self, key: bytes) -> None:
        """Another process has written the key."""
        if self._table.delete(key, time.monotonic()) or key in self._changed:
            self._changed[key] = next(self._serials)
            self._changed.move_to_end(key)
            if len(self._changed) > MAX_CHANGED_KEYS:
                self._changed.popitem(last=False)

    async def written(self, key: bytes, entry: Entry | None, budget: float, at: float) -> None:
        if entry and key in self._changed:
            self._changed[key] = entry.cas & SERIAL_MASK
        self.fill(key, entry, budget, at, 0)

    def note_call(self, class_name: ClassName, seconds: float) -> None:
        if self._costs is not None:
            self._costs.record_call(class_name.text, seconds)

    def drop(self, key: bytes) -> None:
        self._table.delete(key, time.monotonic())

    def fill(
        self, key: bytes, entry: Entry | None, budget: float, asked_at: float, lease: int
    ) -> None:
        now = time.monotonic()
        drop_at = asked_at + (self._absent_ttl if entry is None else self._fill_ttl)
        drop_at = min(drop_at, self.following.ends_by(asked_at))
        value, flags, cas, expires_at = entry or (None, 0, 0, math.inf)
        if min(drop_at, expires_at) <= now or len(value or b"") > self._max_value_bytes:
            self._table.delete(key, now)
            return
        self._table.put(
            key,
            value,
            now,
            flags=flags,
            cas=cas,
            expires_at=expires_at,
            drop_at=drop_at,
            deadline=budget,
            discount=self._discount(key, budget, now),
        )
        if self.stale_ttl and entry is not None and drop_at < expires_at:
            self._table.keep_stale(key, now, min(self.stale_ttl, expires_at - drop_at))

    def _discount(self, key: bytes, budget: float, now: float) -> int:
        if self._costs is None or not self._costs.has_discounts:
            return 0
        return self._costs.discount(self._classifier.classify(key, budget, now).text)

    def stamp(self, entry: Entry, *, written: bool) -> Entry:
        value, flags, _, expires_at = entry
        serial = next(self._serials) if written else 0
        return Entry(value, flags, _digest(value, flags) | serial, expires_at)

    def recognise(self, key: bytes, entry: Entry) -> Entry:
        copy = self._table.describe(key, time.monotonic())
        cas = copy[0] if copy else entry.cas | self._changed.get(key, 0)
        return entry._replace(cas=cas) if cas != entry.cas and accepts(entry, cas) else entry
