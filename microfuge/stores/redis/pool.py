"""Connections to Redis servers: to each, one for reads and one for writes.

Redis runs one command at a time, so more would gain nothing. The two are apart because a server may
hold writes while it serves reads, as it does during a planned failover. redis-py's client is not
used: it resends commands after a lost connection, and cannot say whether a failed one was sent.

A proxy may work on many calls at once, yet must answer each connection in order. A slow call would
hold up all behind it, so there each call in progress has a *lane* of its own: its own connection.

After a failover behind one address, as on ElastiCache, open connections still lead to the old
primary, which is now a replica. A write learns that from its refusal, and a read by asking for the
server's role once a second. Both connections are then retired, and the call is made on a new one.
"""

import asyncio
import itertools
import time
from collections.abc import Collection, Iterator, Sequence
from enum import Enum, auto
from functools import partial
from typing import Any

from redis import exceptions

from microfuge.core.errors import OutcomeUnknown, StoreBusy, StoreError
from microfuge.core.units import Address
from microfuge.stores.redis.connection import Command, RedisConnection
from microfuge.stores.redis.errors import (
    READ_ONLY,
    TOO_MANY_CLIENTS,
    cause,
    common_refusal,
    refusal,
)
from microfuge.stores.redis.url import RedisURL

RECHECK_SECONDS = 1.0
"""How long a connection is trusted to lead to the primary. It also spaces out reconnections."""
DIAL_SECONDS = 5.0
"""Calls wait for one attempt to connect, so a hung one must soon make way for the next."""

# It gives the server's role and mode, and unlike ROLE or INFO it needs no permission.
_HELLO: Command = (b"HELLO", 2)

_Line = tuple[bool, int]
"""Whether a connection is for writes, and its lane."""


class Role(Enum):
    """What a pool wants at the other end."""

    ANY = auto()
    PREFER_PRIMARY = auto()
    """A replica is read only while new connections find nothing else."""
    PRIMARY = auto()


class RedisPool:
    """One server's connections, which are made when they are first needed."""

    def __init__(self, url: RedisURL, address: Address, *, readonly: bool, role: Role) -> None:
        self._url = url
        self._address = address
        self._unusable = f"cannot use Redis at {address}"
        self._readonly = readonly
        self._role = role
        self.has_lanes = False
        """Set once the server is known to be a proxy."""
        self._free_lanes = [0]
        self._new_lanes = itertools.count(1)
        self._current: dict[_Line, RedisConnection] = {}
        self._dialling: dict[_Line, asyncio.Task[RedisConnection]] = {}
        self._readers: list[RedisConnection] = []
        """The current ones for reads, and retired ones that still have calls."""
        self._knew_primary = role is Role.PRIMARY
        """Until it has, a replica is taken to be what the URL means."""
        self._closed = False

    async def close(self) -> None:
        """Calls that have been sent still get their replies."""
        self._closed = True
        dials = self._stop_dialling()
        self._retire(time.monotonic())
        await asyncio.gather(*dials, return_exceptions=True)

    async def call(
        self, commands: Sequence[Command], write: bool, failed: str = "Redis failed"
    ) -> list[Any]:
        """Send the commands together and return their replies, error replies among them."""
        if not self.has_lanes:
            return await self._call(commands, (write, 0), failed)
        lane = self._free_lanes.pop() if self._free_lanes else next(self._new_lanes)
        try:
            return await self._call(commands, (write, lane), failed)
        finally:
            if (connection := self._current.get((write, lane))) and connection.silence():
                connection.retire()  # The next call must not wait behind one that was given up.
            self._free_lanes.append(lane)

    async def _call(self, commands: Sequence[Command], line: _Line, failed: str) -> list[Any]:
        write = line[0]
        for is_last in (False, True):
            sent = False
            try:
                connection = self._current.get(line)
                if connection is None or not connection.is_usable():
                    connection = await self._connect(line)
                now = time.monotonic()
                is_due = now - connection.checked_at > RECHECK_SECONDS
                checks = is_due and not write and self._role is not Role.ANY
                pending = connection.send([_HELLO, *commands] if checks else commands)
                sent = True
                try:
                    replies = await pending
                except asyncio.CancelledError:
                    if connection.silence() > RECHECK_SECONDS:
                        self._retire(now)  # The server may have vanished.
                    raise
                finally:
                    del pending  # An error that it holds has this frame in its traceback.
            except (exceptions.RedisError, OSError) as error:
                # Only a read may try again after a stale connection.
                if sent and not (write or is_last) and isinstance(error, ConnectionError):
                    continue
                raise _failure(error, failed, maybe_written=write and sent) from None
            if checks:
                connection.checked_at, demoted = now, self._has_been_demoted(replies.pop(0))
            else:
                demoted = common_refusal(replies) == READ_ONLY
            if demoted and (
                self._role is Role.PRIMARY or now - connection.opened_at > RECHECK_SECONDS
            ):
                self._retire(now)
            elif isinstance(replies[0], exceptions.ConnectionError) and common_refusal(replies):
                connection.retire()  # It is loading, or wants a login.
                raise StoreError(f"{failed}: {cause(replies[0])}")
            else:
                return replies
        raise StoreError(f"{failed}: {READ_ONLY}")

    async def ask(self, command: Command, timeout_s: float) -> Any:
        """Ask about the server itself. An error names it."""
        reply = await self._ask(command, timeout_s)
        if isinstance(reply, Exception):
            raise StoreError(f"{self._unusable}: {cause(reply)}")
        return reply

    async def hello(self, timeout_s: float) -> dict[bytes, Any]:
        """Return what the server says of itself, which for a proxy may be nothing."""
        return fields(await self._ask(_HELLO, timeout_s))

    def interrupt(self) -> None:
        """Time out now every call that can be made again elsewhere: all but writes once sent."""
        self._stop_dialling()
        while self._readers:
            self._readers.pop().fail(TimeoutError())

    async def _ask(self, command: Command, timeout_s: float) -> Any:
        try:
            async with asyncio.timeout(timeout_s):
                return (await self.call([command], False, self._unusable))[0]
        except TimeoutError as error:
            raise StoreError(f"{self._unusable}: {cause(error)}") from None

    def _has_been_demoted(self, hello: object) -> bool:
        role = fields(hello).get(b"role")
        self._knew_primary |= role == b"master"
        return role == b"replica" and self._knew_primary

    def _retire(self, opened_by: float) -> None:
        for connection in self._current.values():
            if connection.opened_at <= opened_by:
                connection.retire()

    def _stop_dialling(self) -> "list[asyncio.Task[RedisConnection]]":
        dials, self._dialling = list(self._dialling.values()), {}
        for dial in dials:
            dial.cancel()
        return dials

    async def _connect(self, line: _Line) -> RedisConnection:
        """Calls share one attempt, which outlives any of them that is cancelled."""
        if self._closed:
            raise StoreError("the store is closed")
        if (dial := self._dialling.get(line)) is None or dial.done():
            dial = self._dialling[line] = asyncio.create_task(self._dial(line))
            dial.add_done_callback(lambda done: done.cancelled() or done.exception())
        await asyncio.wait([dial])
        if self._closed:
            raise StoreError("the store is closed")
        if dial.cancelled():
            raise TimeoutError
        return dial.result()

    async def _dial(self, line: _Line) -> RedisConnection:
        connection = RedisConnection()
        async with asyncio.timeout(DIAL_SECONDS):
            await connection.open(self._url, self._address)
            try:
                # The PING finds a server that has too many clients, before any write is sent.
                replies = await connection.send([*self._set_up(), (b"PING",)])
                if errors := [each for each in replies[:-1] if isinstance(each, Exception)]:
                    raise errors[0]
            except BaseException:
                connection.retire()
                raise
        self._current[line] = connection
        if not line[0]:
            in_use = (each for each in self._readers if each.is_usable() or each.silence())
            self._readers = [connection, *in_use]
        return connection

    def _set_up(self) -> Iterator[Command]:
        user, password, database = map(self._url.options.get, ("username", "password", "db"))
        if user:
            yield b"AUTH", user.encode(), (password or "").encode()
        elif password:
            yield b"AUTH", password.encode()
        if database:
            yield b"SELECT", database
        if self._readonly:
            yield (b"READONLY",)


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


def _failure(error: Exception, failed: str, *, maybe_written: bool) -> StoreError:
    if refusal(error) == TOO_MANY_CLIENTS:
        return StoreBusy(f"{failed}: {TOO_MANY_CLIENTS}")
    return (OutcomeUnknown if maybe_written else StoreError)(f"{failed}: {cause(error)}")


def fields(reply: object) -> dict[bytes, Any]:
    """Read a reply that lists names and values in turn. Any other has no fields."""
    pairs = zip(reply[::2], reply[1::2], strict=False) if isinstance(reply, list) else ()
    return {name: value for name, value in pairs if isinstance(name, bytes)}
