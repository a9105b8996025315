"""The changes on all of a Redis store's primaries."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, cast

from microfuge.core.feed import FeedGroup, Listener
from microfuge.core.units import Address
from microfuge.stores.redis.connection import Command
from microfuge.stores.redis.recent import RecentChanges
from microfuge.stores.redis.tracking import TrackingFeed
from microfuge.stores.redis.url import RedisURL


class RedisFeed(FeedGroup[Address]):
    """It also carries the store's writes while it is open, so that they have no echo."""

    def __init__(self, url: RedisURL, primaries: Callable[[], Collection[Address]]) -> None:
        super().__init__(primaries, partial(TrackingFeed, url))
        self._reads_replicas = url.read_replicas not in (None, "false")
        self._recent = RecentChanges()
        self._is_followed = False

    async def open(self, listener: Listener) -> None:
        self._recent.listener = listener
        await super().open(self._recent if self._reads_replicas else listener)
        if self._is_followed:
            self._recent.add_all()  # What changed while it was cut is not known.
        self._is_followed = True

    def has_just_changed(self, key: bytes) -> bool:
        """Say whether a replica's answer could undo what the feed has reported."""
        return key in self._recent

    async def write(
        self, node: Address, keys: Sequence[bytes], commands: Sequence[Command]
    ) -> list[Any] | None:
        """Return the replies, or None if nothing was written and the pool is to do it."""
        if self._reads_replicas and self._is_followed:
            for key in keys:
                self._recent.add(key)
        feed = cast(TrackingFeed | None, self.feeds.get(node))
        return await feed.write(commands) if feed and feed.takes_writes else None
