"""The keys that have just changed, which a replica may still have the old value of.

A feed drops a copy at once. Were the next read to go to a replica that lags, the old value would be
cached again, with no further word to end it.
"""

import time

from microfuge.core.feed import Listener

LAG_SECONDS = 5.0
"""A key is read from its primary for at least this long after it changes."""
MAX_KEYS = 100_000
"""In that time. Past it, every key counts as changed."""


class RecentChanges:
    """Notes what a feed reports, and passes it on to `listener`."""

    listener: Listener

    def __init__(self) -> None:
        self._newer: set[int] = set()
        self._older: set[int] = set()
        self._turn_at = self._all_until = 0.0

    def __contains__(self, key: bytes) -> bool:
        now = self._age()
        return now < self._all_until or hash(key) in self._newer or hash(key) in self._older

    def add(self, key: bytes) -> None:
        """Note a change."""
        self._age()
        if len(self._newer) < MAX_KEYS:
            self._newer.add(hash(key))
        else:
            self.add_all()

    def add_all(self) -> None:
        """Note that any key may have changed."""
        self._all_until = time.monotonic() + LAG_SECONDS

    def changed(self, key: bytes) -> None:
        self.add(key)
        self.listener.changed(key)

    def cleared(self) -> None:
        self.add_all()
        self.listener.cleared()

    def missed(self) -> None:
        self.add_all()
        self.listener.missed()

    def _age(self) -> float:
        if (now := time.monotonic()) >= self._turn_at:
            self._older = self._newer if now < self._turn_at + LAG_SECONDS else set()
            self._newer, self._turn_at = set(), now + LAG_SECONDS
        return now
