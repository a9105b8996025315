"""A feed of changed keys, which a store or a scheduler gives a gateway."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Collection, Iterable
from typing import Generic, Protocol, TypeVar, runtime_checkable

from microfuge.core.errors import StoreError


class FeedRefused(StoreError):
    """The other end answered, and has no feed for us. Trying again soon would not help."""


class Listener(Protocol):
    """Whoever follows a feed."""

    def changed(self, key: bytes) -> None:
        """The key has been written or deleted."""

    def cleared(self) -> None:
        """Every key has."""

    def missed(self) -> None:
        """Some keys may have, and the feed cannot say which."""


class Feed(ABC):
    """Reports changes to keys, but for those made through the store object that gave it.

    Its follower opens it, calls `sync` a few times a second, and closes it after any failure. The
    same feed is then opened again. Failures are `StoreError`s, and the follower sets the timeouts.
    """

    @abstractmethod
    async def open(self, listener: Listener) -> None:
        """Return once every later change will be reported. May raise `FeedRefused`."""

    @abstractmethod
    async def sync(self) -> None:
        """Return once every change that was acknowledged before this call has been reported."""

    @abstractmethod
    async def close(self) -> None:
        """Stop reporting. It is called however far `open` got."""

    def announce(self, key: bytes) -> None:  # noqa: B027 - optional
        """Hear of the follower's own write, where the store itself tells nobody."""


@runtime_checkable
class Announcing(Protocol):
    """A store whose writes do some work for the feeds of other gateways."""

    def stop_announcing(self) -> None:
        """Nobody follows a feed, so spare that."""


Node = TypeVar("Node")


class FeedGroup(Feed, Generic[Node]):
    """The feeds of a store's nodes, as one. It breaks when any does, or when the nodes change."""

    def __init__(
        self, nodes: Callable[[], Collection[Node]], feed_of: Callable[[Node], Feed]
    ) -> None:
        self.feeds: dict[Node, Feed] = {}
        self._nodes = nodes
        self._feed_of = feed_of

    async def open(self, listener: Listener) -> None:
        self.feeds = {node: self._feed_of(node) for node in self._nodes()}
        await _all(feed.open(listener) for feed in self.feeds.values())

    async def sync(self) -> None:
        await _all(feed.sync() for feed in self.feeds.values())
        if self.feeds.keys() != set(self._nodes()):
            raise StoreError("the store's nodes have changed")

    async def close(self) -> None:
        feeds, self.feeds = self.feeds, {}
        await _all(feed.close() for feed in feeds.values())


async def _all(calls: Iterable[Awaitable[None]]) -> None:
    """All must have ended before a failure closes them."""
    for error in await asyncio.gather(*calls, return_exceptions=True):
        if error is not None:
            raise error
