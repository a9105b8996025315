"""Redis's client tracking, as a feed of changed keys.

One connection to each primary asks to hear of every key (BCAST), which costs the server no memory.
Redis merges a key's changes within one turn of its loop, so a gateway could not tell its own
write's echo from another's write just after it. Its writes therefore go over this connection too,
and Redis leaves out a key that this connection was the last to change (NOLOOP).

That fails for a script, which Redis runs as a client of its own. After one, the key is read back at
once. Reports of it are ignored until that read is answered, and it counts as changed only if it
holds something else.

redis-py's connections serve one call at a time, so this one is built on hiredis alone.
"""

import asyncio
from collections import Counter, deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import hiredis
from redis import exceptions
from redis.asyncio import SSLConnection
from redis.connection import DefaultParser

from microfuge.core.errors import OutcomeUnknown, StoreError
from microfuge.core.feed import Feed, FeedRefused, Listener
from microfuge.core.net.failures import describe
from microfuge.core.units import Address
from microfuge.stores import limits
from microfuge.stores.redis.errors import READ_ONLY, cause, refusal
from microfuge.stores.redis.pool import Command
from microfuge.stores.redis.records import read_back
from microfuge.stores.redis.url import RedisURL, UnixAddress

_HELLO: Command = (b"HELLO", 3)
_TRACK: Command = (b"CLIENT", b"TRACKING", b"ON", b"BCAST", b"NOLOOP")
_NOTHING_YET, _LOST = object(), object()


class _TrackedConnection(asyncio.Protocol):
    """Speaks RESP3, in which invalidations come between the replies."""

    transport: asyncio.Transport

    def __init__(self, listener: Listener) -> None:
        self.listener: Listener | None = listener
        self._reader = hiredis.Reader(
            replyError=DefaultParser.parse_error, notEnoughData=_NOTHING_YET
        )
        self._unanswered: deque[Callable[[object], None]] = deque()
        self._reading_back: Counter[bytes] = Counter()

    def ask(self, command: Command) -> "asyncio.Future[Any]":
        """An error reply is a result. Only a lost connection raises."""
        if self.transport.is_closing():
            raise ConnectionError
        reply = asyncio.get_running_loop().create_future()
        self._send(command, partial(self._answered, command, reply))
        return reply

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self._reader.feed(data)
        try:
            while (message := self._reader.gets()) is not _NOTHING_YET:
                if isinstance(message, hiredis.PushNotification):
                    self._pushed(message)
                elif self._unanswered:
                    self._unanswered.popleft()(message)
        except hiredis.ProtocolError:
            self.transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        while self._unanswered:
            self._unanswered.popleft()(_LOST)

    def _send(self, command: Command, on_reply: Callable[[object], None]) -> None:
        self.transport.write(hiredis.pack_command(cast(Any, command)))
        self._unanswered.append(on_reply)

    def _answered(self, command: Command, reply: "asyncio.Future[Any]", message: object) -> None:
        if message == 1 and not self.transport.is_closing() and (check := read_back(command)):
            key, read, expected = check
            self._reading_back[key] += 1
            self._send(read, partial(self._compare, key, expected))
        if reply.done():
            return
        if message is _LOST:
            reply.set_exception(ConnectionError())
        else:
            reply.set_result(message)

    def _compare(self, key: bytes, expected: object, found: object) -> None:
        self._reading_back[key] -= 1
        if not self._reading_back[key]:
            del self._reading_back[key]
        if found != expected and self.listener:
            self.listener.changed(key)

    def _pushed(self, message: list[Any]) -> None:
        match message:
            case [b"invalidate", None] if self.listener:
                self.listener.cleared()
            case [b"invalidate", list(keys)] if self.listener:
                for key in keys:
                    if key not in self._reading_back:
                        self.listener.changed(key)


class TrackingFeed(Feed):
    """One server's changes. It is opened once."""

    def __init__(self, url: RedisURL, address: Address) -> None:
        self._url = url
        self._address = address
        self._connection: _TrackedConnection | None = None
        self._role: bytes | None = None
        self._is_tracking = False
        self._writes = 0

    @property
    def takes_writes(self) -> bool:
        """Whether `write` may be called now."""
        connection = self._connection
        return (
            self._is_tracking and connection is not None and not connection.transport.is_closing()
        )

    async def open(self, listener: Listener) -> None:
        options = self._url.options
        user, password = options["username"] or "default", options["password"] or ""
        login = (
            (b"AUTH", user.encode(), password.encode()) if password or options["username"] else ()
        )
        try:
            await self._connect(listener)
        except OSError as error:
            raise self._failure(describe(error)) from None
        self._role = _role_in(await self._set_up((*_HELLO, *login), "RESP3"))
        if options["db"]:
            await self._set_up((b"SELECT", options["db"]), "SELECT")
        await self._set_up(_TRACK, "CLIENT TRACKING")
        self._is_tracking = True

    async def sync(self) -> None:
        # Redis sends a write's invalidations before its reply, and so before this one.
        reply = await self._ask(_HELLO)
        if isinstance(reply, Exception):
            raise self._failure(cause(reply))
        if _role_in(reply) != self._role or not self._is_tracking:
            raise self._failure("its role has changed")

    async def close(self) -> None:
        """Writes in flight still get their replies, so that none lands on top of a later one."""
        self._is_tracking = False
        if self._connection:
            self._connection.listener = None
            if not self._writes:
                self._connection.transport.abort()

    async def write(self, commands: Sequence[Command]) -> list[Any] | None:
        """Like `RedisPool.call`. None means that the server is a replica, and nothing changed."""
        connection = cast(_TrackedConnection, self._connection)
        self._writes += 1
        try:
            async with asyncio.timeout(limits.BACKSTOP_SECONDS):
                replies = [await each for each in [*map(connection.ask, commands)]]
        except OSError as error:
            connection.transport.abort()
            raise OutcomeUnknown(f"Redis failed: {describe(error)}") from None
        finally:
            self._writes -= 1
            if connection.listener is None and not self._writes:
                connection.transport.abort()
        if isinstance(replies[-1], Exception) and refusal(replies[-1]) == READ_ONLY:
            self._is_tracking = self._role != b"master"
            return None
        return replies

    async def _connect(self, listener: Listener) -> None:
        loop, (host, port) = asyncio.get_running_loop(), self._address

        def new_connection() -> _TrackedConnection:
            return _TrackedConnection(listener)

        if isinstance(self._address, UnixAddress):
            _, self._connection = await loop.create_unix_connection(new_connection, host)
        else:
            tls = SSLConnection(**self._url.options).ssl_context.get() if self._url.tls else None
            _, self._connection = await loop.create_connection(new_connection, host, port, ssl=tls)

    async def _set_up(self, command: Command, feature: str) -> Any:
        reply = await self._ask(command)
        if not isinstance(reply, Exception):
            return reply
        if isinstance(reply, exceptions.NoPermissionError):
            raise FeedRefused(f"Redis at {self._address} does not permit this user {feature}")
        # A proxy that does not know HELLO's way of logging in answers that a login is required.
        if (reason := refusal(reply)) and not str(reply).startswith("Authentication required"):
            raise self._failure(reason)
        raise FeedRefused(f"Redis at {self._address} does not offer {feature}")

    async def _ask(self, command: Command) -> Any:
        try:
            return await cast(_TrackedConnection, self._connection).ask(command)
        except ConnectionError as error:
            raise self._failure(describe(error)) from None

    def _failure(self, reason: str) -> StoreError:
        return StoreError(f"cannot follow Redis at {self._address}: {reason}")


def _role_in(hello: object) -> bytes | None:
    return hello.get(b"role") if isinstance(hello, dict) else None
