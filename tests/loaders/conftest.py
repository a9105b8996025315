import contextlib

import pytest

from microfuge.cache.server.server import CacheServer
from microfuge.loaders.server import TicketingCache
from tests.support.wire import connect, settings_for


@pytest.fixture
async def start():
    """Starts a cache whose stores take one call at a time, and returns it and three connections."""
    async with contextlib.AsyncExitStack() as stack:

        async def start(**sections):
            settings = settings_for(**{"store": {"concurrency": 1}} | sections)
            server = await stack.enter_async_context(
                TicketingCache(CacheServer(settings), settings)
            )
            address = server.front.address
            return server, *[await stack.enter_async_context(connect(address)) for _ in range(3)]

        yield start
