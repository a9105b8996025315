"""Connections to Redis servers.

This uses redis-py's connections without its client, which resends commands after a lost
connection and cannot say whether a failed one was sent. There is one connection for each call in
progress, and one that was interrupted is closed, so no reply can reach the wrong caller.

After a failover behind one address, as on ElastiCache, open connections still lead to the old
primary, which is now a replica. A write learns that from its refusal, and a read by asking for the
server's role once a second. All connections are then retired, and the call is made on a new one.
"""

import asyncio
import math
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import Any

from redis import exceptions
from redis.asyncio import Connection, SSLConnection, UnixDomainSocketConnection
from redis.asyncio.connection import AbstractConnection

from microfuge.core.errors import OutcomeUnknown, StoreBusy, StoreError
from microfuge.core.units import Address
from microfuge.stores import limits
from microfuge.stores.redis.errors import READ_ONLY, TOO_MANY_CLIENTS, cause, refusal
from microfuge.stores.redis.url import RedisURL, UnixAddress

RECHECK_SECONDS = 1.0
"""How long a connection is trusted to lead to the primary. It also spaces out reconnections."""

Command = tuple[bytes | int, ...]

# It gives the server's role and mode, and unlike ROLE or INFO it needs no permission.
_HELLO: Command = (b"HELLO", 2)


class Role(Enum):
    """What a pool wants at the other end."""

    ANY = auto()
    PREFER_PRIMARY = auto()
    """A replica is read only while new connections find nothing else."""
    PRIMARY = auto()


@dataclass(slots=True)
class _Link:
    connection: AbstractConnection
    opened_at: float
    checked_at: float = -math.inf


class _Demoted(Exception):
    """The connection leads to a replica, and so nothing was changed."""


class RedisPool:
    def __init__(self, url: RedisURL, address: Address, *, readonly: bool, role: Role) -> None:
        self._unusable = f"cannot use Redis at {address}"
        self._readonly = readonly
        self._role = role
        kind: Callable[..., AbstractConnection]
        if isinstance(address, UnixAddress):
            kind = partial(UnixDomainSocketConnection, path=address.host)
        else:
            tcp = SSLConnection if url.tls else Connection
            kind = partial(tcp, host=address.host, port=address.port)
        self._new_connection = partial(
            kind,
            protocol=2,
            socket_timeout=None,
            socket_connect_timeout=None,
            driver_info=None,  # Spares each new connection two commands.
            **url.options,
        )
        self._idle: list[_Link] = []
        self._retired_at = -math.inf
        """Connections opened before this are not used again."""
        self._knew_primary = role is Role.PRIMARY
        """Until it has, a replica is taken to be what the URL means."""
        self._interruptible: set[asyncio.Timeout] = set()
        self._closed = False

    async def close(self) -> None:
        self._closed = True
        while self._idle:
            await self._idle.pop().connection.disconnect(nowait=True)

    async def call(self, commands: Sequence[Command], *, write: bool) -> list[Any]:
        """Send the commands together and return their replies, error replies among them."""
        return await self._call(commands, write, limits.BACKSTOP_SECONDS, "Redis failed")

    async def ask(self, command: Command, timeout_s: float) -> Any:
        """Ask about the server itself. An error names it."""
        [reply] = await self._call([command], False, timeout_s, self._unusable)
        if isinstance(reply, Exception):
            raise StoreError(f"{self._unusable}: {cause(reply)}")
        return reply

    async def hello(self, timeout_s: float) -> dict[bytes, Any]:
        """Return what the server says of itself, which for a proxy may be nothing."""
        [reply] = await self._call([_HELLO], False, timeout_s, self._unusable)
        return fields(reply)

    def interrupt(self) -> None:
        """Time out now every call that can be made again elsewhere: all but writes once sent."""
        for timeout in self._interruptible:
            if not timeout.expired():
                timeout.reschedule(0)

    async def _call(
        self, commands: Sequence[Command], write: bool, timeout_s: float, failed: str
    ) -> list[Any]:
        sent = False
        timeout = asyncio.timeout(timeout_s)

        async def send(link: _Link) -> list[Any]:
            nonlocal sent
            if write:
                sent = True
                self._interruptible.discard(timeout)
            return await self._use(link, commands, write)

        # Only a read may try again after a stale connection.
        harmless = (_Demoted,) if write else (_Demoted, exceptions.ConnectionError)
        try:
            async with timeout:
                self._interruptible.add(timeout)
                if link := await self._take_idle():
                    with suppress(*harmless):
                        return await send(link)
                    sent = False
                return await send(await self._connect())
        except _Demoted:
            raise StoreError(f"{failed}: {READ_ONLY}") from None
        except (exceptions.RedisError, OSError) as error:
            if refusal(error) == TOO_MANY_CLIENTS:
                raise StoreBusy(f"{failed}: {TOO_MANY_CLIENTS}") from None
            failure = OutcomeUnknown if sent and not refusal(error) else StoreError
            raise failure(f"{failed}: {cause(error)}") from None
        finally:
            self._interruptible.discard(timeout)

    async def _connect(self) -> _Link:
        connection = self._new_connection()
        await connection.connect()  # type: ignore[no-untyped-call]
        if self._readonly:
            [reply] = await _exchange(connection, [(b"READONLY",)])
            if isinstance(reply, Exception):
                await connection.disconnect(nowait=True)
                raise reply
        return _Link(connection, time.monotonic())

    async def _take_idle(self) -> _Link | None:
        """Pass over connections that the server has closed, so that no write is lost on one."""
        while self._idle:
            link = self._idle.pop()
            with suppress(exceptions.ConnectionError):
                if link.opened_at > self._retired_at and not await link.connection.can_read():
                    return link
            await link.connection.disconnect(nowait=True)
        return None

    async def _use(self, link: _Link, commands: Sequence[Command], write: bool) -> list[Any]:
        now = time.monotonic()
        check = self._role is not Role.ANY and not write and now - link.checked_at > RECHECK_SECONDS
        try:
            replies = await _exchange(link.connection, [_HELLO, *commands] if check else commands)
        except BaseException:
            if time.monotonic() - now > RECHECK_SECONDS:
                self._retired_at = now  # A server that has vanished would hang each in turn.
            raise
        if check:
            link.checked_at, role = now, fields(replies.pop(0)).get(b"role")
            self._knew_primary |= role == b"master"
            demoted = role == b"replica" and self._knew_primary
        else:
            demoted = isinstance(replies[0], Exception) and refusal(replies[0]) == READ_ONLY
        if demoted and (self._role is Role.PRIMARY or now - link.opened_at > RECHECK_SECONDS):
            self._retired_at = now
            await link.connection.disconnect(nowait=True)
            raise _Demoted
        if self._closed:
            await link.connection.disconnect(nowait=True)
        else:
            self._idle.append(link)
        return replies


class RedisPools:
    """A pool for each server that is asked for, within `async with`."""

    def __init__(self, url: RedisURL, *, readonly: bool = False, role: Role = Role.ANY) -> None:
        self._new_pool = partial(RedisPool, url, readonly=readonly, role=role)
        self._pools: dict[Address, RedisPool] = {}
        self.closed = True

    async def __aenter__(self) -> None:
        self.closed = False

    async def __aexit__(self, *exc_info: object) -> None:
        self.closed = True
        while self._pools:
            await self._pools.popitem()[1].close()

    def __getitem__(self, address: Address) -> RedisPool:
        if self.closed:
            raise StoreError("the store is closed")
        if address not in self._pools:
            self._pools[address] = self._new_pool(address)
        return self._pools[address]

    def interrupt(self, address: Address) -> None:
        if pool := self._pools.get(address):
            pool.interrupt()

    async def keep_only(self, addresses: Collection[Address]) -> None:
        while gone := self._pools.keys() - addresses:
            pool = self._pools.pop(gone.pop())
            pool.interrupt()
            await pool.close()


async def _exchange(connection: AbstractConnection, commands: Sequence[Command]) -> list[Any]:
    replies: list[Any] = []
    try:
        await connection.send_packed_command(connection.pack_commands(commands), False)
        for _ in commands:
            try:
                replies.append(await connection.read_response())
            except exceptions.ResponseError as error:
                if refusal(error) == TOO_MANY_CLIENTS:  # A cluster node's words for it differ.
                    raise
                replies.append(error)
    except BaseException:
        await connection.disconnect(nowait=True)
        raise
    return replies


def fields(reply: object) -> dict[bytes, Any]:
    """Read a reply that lists names and values in turn. Any other has no fields."""
    pairs = zip(reply[::2], reply[1::2], strict=False) if isinstance(reply, list) else ()
    return {name: value for name, value in pairs if isinstance(name, bytes)}
