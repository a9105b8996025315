"""A dataserver's feed of changed keys. It comes over the link that carries the tenant's calls."""

from collections.abc import Awaitable, Callable

from microfuge.core.errors import StoreError
from microfuge.core.feed import Feed, FeedRefused, Listener
from microfuge.stores.dataserver.link import DataServerLink

_NOT_KNOWN = "an unknown or malformed message"


class LinkFeed(Feed):
    """It lasts as long as one connection of the link."""

    def __init__(self, find_link: Callable[[], Awaitable[DataServerLink]]) -> None:
        self._find_link = find_link
        self._is_open = False

    async def open(self, listener: Listener) -> None:
        self._link = await self._find_link()
        await self._require_feed()
        self._connection = await self._link.connect()
        self._connection.on_change = listener.changed
        self._listener, self._is_open = listener, True
        await self.sync()

    async def sync(self) -> None:
        is_whole = not self._connection.lost and await self._link.read_once("follow")
        if self._connection.lost:
            raise StoreError(f"the connection to the dataserver at {self._link.address} was lost")
        if not is_whole:
            self._listener.missed()

    async def close(self) -> None:
        if self._is_open:
            self._connection.on_change, self._is_open = None, False

    async def _require_feed(self) -> None:
        """An older dataserver hangs up on the request, so it is first tried where no call is."""
        spare = self._link.another()
        try:
            await spare.read("follow", tries=1)
        except StoreError as error:
            if str(error).endswith(_NOT_KNOWN):
                raise FeedRefused(f"the dataserver at {spare.address} is too old for it") from None
            raise
        finally:
            await spare.close()
