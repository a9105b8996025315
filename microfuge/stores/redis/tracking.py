"""Redis's client tracking, as a feed of changed keys.

One connection to each primary asks to hear of every key (BCAST), which costs the server no memory.
Redis merges a key's changes within one turn of its loop, so a gateway could not tell its own
write's echo from another's write just after it. Its writes therefore go over this connection too,
and Redis leaves out a key that this connection was the last to change (NOLOOP).

That fails for a script, which Redis runs as a client of its own. After one, the key is read back at
once. Reports of it are ignored until that read is answered, and it counts as changed only if it
holds something else.
"""

from collections import Counter, deque
from collections.abc import Sequence
from typing import Any, cast

from redis import exceptions

from microfuge.core.errors import OutcomeUnknown, StoreError
from microfuge.core.feed import Feed, FeedRefused, Listener
from microfuge.core.units import Address
from microfuge.stores.redis.connection import Command, RedisConnection
from microfuge.stores.redis.errors import READ_ONLY, cause, common_refusal, refusal
from microfuge.stores.redis.records import ReadBack, read_back
from microfuge.stores.redis.url import RedisURL

_HELLO: Command = (b"HELLO", 3)
_TRACK: Command = (b"CLIENT", b"TRACKING", b"ON", b"BCAST", b"NOLOOP")
_FAILURES = (OSError, exceptions.RedisError)


class _TrackedConnection(RedisConnection):
    """Speaks RESP3, in which invalidations come between the replies."""

    def __init__(self, listener: Listener) -> None:
        super().__init__()
        self.listener: Listener | None = listener
        self._reading_back: Counter[bytes] = Counter()
        self._checks: deque[tuple[list[Command], list[ReadBack]]] = deque()

    def _answered(self, commands: Sequence[Command], replies: list[Any]) -> None:
        if self._checks and commands is self._checks[0][0]:
            for (key, _, expected), found in zip(self._checks.popleft()[1], replies, strict=True):
                self._compare(key, expected, found)
        elif 1 in replies and self.is_usable():
            written = [each for each, reply in zip(commands, replies, strict=True) if reply == 1]
            if checks := list(filter(None, map(read_back, written))):
                reads = [read for _, read, _ in checks]
                self.send(reads).cancel()  # Its replies are heard above.
                self._checks.append((reads, checks))
                self._reading_back.update(key for key, _, _ in checks)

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

    @property
    def takes_writes(self) -> bool:
        """Whether `write` may be called now."""
        return self._is_tracking and self._connection is not None and self._connection.is_usable()

    async def open(self, listener: Listener) -> None:
        options = self._url.options
        user, password = options["username"] or "default", options["password"] or ""
        login = (
            (b"AUTH", user.encode(), password.encode()) if password or options["username"] else ()
        )
        connection = _TrackedConnection(listener)
        try:
            await connection.open(self._url, self._address)
        except OSError as error:
            raise self._failure(cause(error)) from None
        self._connection = connection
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
            self._connection.retire()

    async def write(self, commands: Sequence[Command]) -> list[Any] | None:
        """Like `RedisPool.call`. None means that the server is a replica, and nothing changed."""
        try:
            replies = await cast(_TrackedConnection, self._connection).send(commands)
        except _FAILURES as error:
            raise OutcomeUnknown(f"Redis failed: {cause(error)}") from None
        if common_refusal(replies) == READ_ONLY:
            self._is_tracking = self._role != b"master"
            return None
        return replies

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
            return (await cast(_TrackedConnection, self._connection).send([command]))[0]
        except _FAILURES as error:
            raise self._failure(cause(error)) from None

    def _failure(self, reason: str) -> StoreError:
        return StoreError(f"cannot follow Redis at {self._address}: {reason}")


def _role_in(hello: object) -> bytes | None:
    return hello.get(b"role") if isinstance(hello, dict) else None
