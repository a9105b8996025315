"""What every server command does around its server: logs, the admin port and signals."""

import asyncio
import logging
import signal
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, suppress

import uvloop

from microfuge.admin.control import Control, S
from microfuge.core.logs import start_logging
from microfuge.core.net.listening import allow_open_files
from microfuge.core.settings import Settings
from microfuge.core.units import Address

MOST_NAMED = 8

Opener = Callable[[Settings], AbstractAsyncContextManager[S]]

log = logging.getLogger(__name__)


class Runner:
    def __init__(self, role: str, load: Callable[[], Settings]) -> None:
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until there is something to reload
        allow_open_files()  # before a store opens any
        self._control = Control(role, load)
        self.settings = self._control.settings
        start_logging(self.settings.log.format)
        self._admin = None
        if self.settings.admin.listen:
            from microfuge.admin.server import AdminServer  # aiohttp costs memory

            self._admin = AdminServer(self._control)

    def run(self, open_server: Opener[S], started: Callable[[S], None]) -> S | None:
        """Serve until SIGTERM or SIGINT, let the server drain, and return it if it ever started."""
        return uvloop.run(self._run(open_server, started))

    async def _run(self, open_server: Opener[S], started: Callable[[S], None]) -> S | None:
        stop, hung_up = asyncio.Event(), asyncio.Event()
        serving = asyncio.create_task(self._serve(open_server, started, stop, hung_up))

        def on_stop() -> None:
            # A start may wait for long, as for etcd. A second signal does not hurry a drain.
            if not (self._control.ready or stop.is_set()):
                serving.cancel()
            stop.set()

        loop = asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, on_stop)
        loop.add_signal_handler(signal.SIGHUP, hung_up.set)
        with suppress(asyncio.CancelledError):
            return await serving
        return None

    async def _serve(
        self,
        open_server: Opener[S],
        started: Callable[[S], None],
        stop: asyncio.Event,
        hung_up: asyncio.Event,
    ) -> S:
        async with AsyncExitStack() as stack:
            admin = self._admin and await stack.enter_async_context(self._admin)
            stack.callback(asyncio.create_task(self._reload_on(hung_up)).cancel)
            server = open_server(self.settings)
            opened = await stack.enter_async_context(self._control.serving(server))
            for place in admin.addresses if admin else ():
                log.info("admin on %s", place if isinstance(place, str) else f"http://{place}/")
            started(opened)
            await stop.wait()
            log.info("stopping, once the requests under way are answered")
        return opened

    async def _reload_on(self, hung_up: asyncio.Event) -> None:
        while await hung_up.wait():
            hung_up.clear()
            await self._control.reload()


def describe(addresses: Mapping[str | None, Sequence[Address | str]]) -> str:
    """Say in one line where a server listens, and for whom."""
    texts = [
        f"{place} ({tenant})" if tenant else str(place)
        for tenant, places in addresses.items()
        for place in places
    ]
    more = f" and {len(texts) - MOST_NAMED} more" if len(texts) > MOST_NAMED else ""
    return ", ".join(texts[:MOST_NAMED]) + more
