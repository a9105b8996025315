"""One connection to a dataserver, with many calls in flight, made again when it is lost."""

import asyncio
import ssl
import time
from collections.abc import Awaitable, Callable
from typing import Any

from microfuge.core.errors import OutcomeUnknown, StoreError
from microfuge.core.net.failures import describe
from microfuge.core.net.frames import Message
from microfuge.core.net.rpc import DiallingPeer, Pending
from microfuge.core.units import Address
from microfuge.dataserver import wire
from microfuge.stores import limits

MAX_CALLS = 16_384
START_RETRY_SECONDS = 0.1


class NotStarted(wire.TryAgain):
    """What was asked for is not there, and may only be starting."""


class _Lost(Exception):
    """The connection ended with the call unanswered."""


class _DataServerConnection(DiallingPeer):
    def __init__(self) -> None:
        super().__init__(wire.MAX_FRAME_BYTES)
        self.on_change: Callable[[bytes], None] | None = None
        self.writable = asyncio.Event()
        self.writable.set()
        self._unanswered: Pending[asyncio.Future[Any]] = Pending()
        self._watchdog: asyncio.TimerHandle | None = None

    def start(self, name: str, *fields: object) -> asyncio.Future[Any]:
        if len(self._unanswered) >= MAX_CALLS:
            raise StoreError("the dataserver has too many calls waiting")
        reply = self._loop.create_future()
        self.send(name, self._unanswered.add(reply), *fields)
        if self._watchdog is None:
            self._watch()
        return reply

    def received(self, message: Message) -> None:
        match message:
            case ["ok" | "failed" | "unknown" | "retry" as status, int(number), result]:
                reply = self._unanswered.pop(number, None)
                if reply is None or reply.done():
                    return
                if status == "ok":
                    reply.set_result(result)
                else:
                    reply.set_exception(wire.ERRORS[status](result))
            case ["changed", bytes(key)]:
                if self.on_change:
                    self.on_change(key)
            case ["welcome", wire.VERSION]:
                self.welcome()
            case _:
                super().received(message)

    def pause_writing(self) -> None:
        self.writable.clear()

    def resume_writing(self) -> None:
        self.writable.set()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self.writable.set()
        if self._watchdog:
            self._watchdog.cancel()
        for reply in self._unanswered.values():
            if not reply.done():
                reply.set_exception(_Lost())
        self._unanswered.clear()

    def _watch(self) -> None:
        """Callers may give up long before a dead link would be noticed, call after call."""
        self.silent_ticks = self.silent_ticks + 1 if self._unanswered else 0
        if self.silent_ticks > limits.BACKSTOP_SECONDS + 1:
            self.transport.abort()
        self._watchdog = self._loop.call_later(1, self._watch) if self._unanswered else None


class DataServerLink:
    def __init__(
        self, address: Address, tenant: str, token: bytes | None, tls: ssl.SSLContext | None
    ) -> None:
        self.address = address
        self._login = tenant, token
        self._tls = tls
        self._connection: _DataServerConnection | None = None
        self._connecting: asyncio.Task[_DataServerConnection] | None = None
        self._closed = False

    @property
    def connected(self) -> bool:
        return self._connection is not None and not self._connection.lost

    async def read(self, *fields: Any, tries: int = 2) -> Any:
        return await self._call(fields, wire.TryAgain, tries)

    async def read_once(self, *fields: Any) -> Any:
        """Fail if the connection of the last call is gone, and its snapshot with it."""
        return await self._call(fields, StoreError, tries=1, pinned=True)

    async def write(self, *fields: Any) -> Any:
        try:
            return await self._call(fields, OutcomeUnknown, tries=1)
        except OutcomeUnknown as error:  # Behind a gateway, the text is all that a client sees.
            raise OutcomeUnknown(f"{error}; the outcome is unknown") from None

    async def connect(self) -> _DataServerConnection:
        if self._closed:
            raise StoreError("the store is closed")
        if self._connection is not None and not self._connection.lost:
            return self._connection
        if self._connecting is None or self._connecting.done():
            self._connecting = asyncio.create_task(self._dial())
            # Every caller may have been cancelled by the time that it fails.
            self._connecting.add_done_callback(lambda task: task.cancelled() or task.exception())
        return await asyncio.shield(self._connecting)

    async def close(self) -> None:
        self._closed = True
        if self._connecting is not None:
            await asyncio.wait([self._connecting])
        self.hang_up()

    def hang_up(self) -> None:
        """Fail the calls in flight. The next one connects again."""
        if self._connection is not None:
            self._connection.transport.abort()

    def another(self) -> "DataServerLink":
        if self._closed:
            raise StoreError("the store is closed")
        return DataServerLink(self.address, *self._login, self._tls)

    async def _call(
        self, fields: tuple[Any, ...], once_sent: type[StoreError], tries: int, pinned: bool = False
    ) -> Any:
        failure: type[StoreError] = wire.TryAgain
        try:
            async with asyncio.timeout(limits.BACKSTOP_SECONDS):
                for _ in range(tries):
                    connection = (pinned and self._connection) or await self.connect()
                    while not connection.writable.is_set():
                        await connection.writable.wait()
                    if connection.lost:
                        continue
                    reply, failure = connection.start(*fields), once_sent
                    try:
                        return await reply
                    except _Lost:
                        continue
        except TimeoutError:
            raise failure(f"the dataserver at {self.address} did not answer in time") from None
        cause = f": {connection.refusal}" if connection.refusal else ""
        raise failure(f"the connection to the dataserver at {self.address} was lost{cause}")

    async def _dial(self) -> _DataServerConnection:
        connection, passing = _DataServerConnection(), wire.TryAgain
        try:
            async with asyncio.timeout(limits.OPEN_TIMEOUT_SECONDS):
                hello = "hello", wire.SERVICE, wire.VERSION, *self._login
                if await connection.dial(self.address, self._tls, *hello):
                    self._connection = connection
                    return connection
            cause = connection.refusal or "it closed the connection; check the port and TLS"
        except OSError as error:
            cause = describe(error)
            passing = NotStarted if isinstance(error, ConnectionRefusedError) else passing
        failure = StoreError if connection.refusal else passing
        raise failure(f"cannot use the dataserver at {self.address}: {cause}")


async def once_started(step: Callable[[], Awaitable[object]], seconds: float) -> None:
    """Repeat `step` for a while, if what it needs may still be starting."""
    give_up_at = time.monotonic() + seconds
    while True:
        try:
            await step()
            return
        except NotStarted:
            if time.monotonic() > give_up_at:
                raise
        await asyncio.sleep(START_RETRY_SECONDS)
