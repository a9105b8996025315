"""Connections to Redis servers.

This uses redis-py's connections without its client, which resends commands after a lost
connection and cannot say whether a failed one was sent. There is one connection for each call in
progress, and one that was interrupted is closed, so no reply can reach the wrong caller.
"""

import asyncio
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from redis import exceptions
from redis.asyncio import Connection, SSLConnection

from microfuge.core.errors import OutcomeUnknown, StoreBusy, StoreError
from microfuge.core.net.failures import describe
from microfuge.core.units import Address
from microfuge.stores import limits
from microfuge.stores.redis.url import RedisURL

# Error replies that Redis gives before it changes anything. Their own text may quote a key.
_REFUSALS: dict[type[Exception], str] = {
    exceptions.AuthenticationError: "the password is wrong or missing",
    exceptions.BusyLoadingError: "it is loading its data",
    exceptions.NoPermissionError: "the user lacks a permission",
    exceptions.OutOfMemoryError: "it is out of memory",
    exceptions.ReadOnlyError: "it is a read-only replica",
    exceptions.MasterDownError: "it is a replica that has lost its primary",
    exceptions.MovedError: "it is a cluster node, which needs redis+cluster://",
    exceptions.ClusterDownError: "the cluster is down",
    exceptions.TryAgainError: "the key's slot is moving",
}
_TOO_MANY_CLIENTS = "it has too many clients"

Command = tuple[bytes | int, ...]


def refusal(error: Exception) -> str | None:
    """Say why Redis refused a command, if it surely did."""
    if "max number of clients" in str(error):
        return _TOO_MANY_CLIENTS
    if "cluster support disabled" in str(error):
        return "it is not a cluster node"
    code = re.match(r"(BUSY|MISCONF|NOREPLICAS)\b", str(error))
    return _REFUSALS.get(type(error)) or (code[0] if code else None)


class RedisPool:
    def __init__(self, url: RedisURL, address: Address, *, readonly: bool) -> None:
        self._address = address
        self._readonly = readonly
        self._new_connection = partial(
            SSLConnection if url.tls else Connection,
            host=address.host,
            port=address.port,
            protocol=2,
            socket_timeout=None,
            socket_connect_timeout=None,
            driver_info=None,  # Spares each new connection two commands.
            **url.options,
        )
        self._idle: list[Connection] = []
        self._interruptible: set[asyncio.Timeout] = set()
        self._closed = False

    async def close(self) -> None:
        self._closed = True
        while self._idle:
            await self._idle.pop().disconnect(nowait=True)

    async def call(self, commands: Sequence[Command], *, write: bool) -> list[Any]:
        """Send the commands together and return their replies, error replies among them."""
        return await self._call(commands, write, limits.BACKSTOP_SECONDS, "Redis failed")

    async def ask(self, command: Command, timeout_s: float) -> Any:
        """Ask about the server itself. An error names it."""
        failed = f"cannot use Redis at {self._address}"
        [reply] = await self._call([command], False, timeout_s, failed)
        if isinstance(reply, Exception):
            raise StoreError(f"{failed}: {_cause(reply)}")
        return reply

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
        try:
            async with timeout:
                self._interruptible.add(timeout)
                if (connection := await self._take_idle()) and not write:
                    # Only a read may try again after a stale connection.
                    with suppress(exceptions.ConnectionError):
                        return await self._use(connection, commands)
                    connection = None
                connection = connection or await self._connect()
                if write:
                    sent = True
                    self._interruptible.discard(timeout)
                return await self._use(connection, commands)
        except (exceptions.RedisError, OSError) as error:
            if refusal(error) == _TOO_MANY_CLIENTS:
                raise StoreBusy(f"{failed}: {_TOO_MANY_CLIENTS}") from None
            failure = OutcomeUnknown if sent and not refusal(error) else StoreError
            raise failure(f"{failed}: {_cause(error)}") from None
        finally:
            self._interruptible.discard(timeout)

    async def _connect(self) -> Connection:
        connection: Connection = self._new_connection()
        await connection.connect()  # type: ignore[no-untyped-call]
        if self._readonly:
            [reply] = await _exchange(connection, [(b"READONLY",)])
            if isinstance(reply, Exception):
                await connection.disconnect(nowait=True)
                raise reply
        return connection

    async def _take_idle(self) -> Connection | None:
        """Pass over connections that the server has closed, so that no write is lost on one."""
        while self._idle:
            connection = self._idle.pop()
            try:
                if not await connection.can_read():
                    return connection
            except exceptions.ConnectionError:
                pass
            await connection.disconnect(nowait=True)
        return None

    async def _use(self, connection: Connection, commands: Sequence[Command]) -> list[Any]:
        replies = await _exchange(connection, commands)
        if self._closed:
            await connection.disconnect(nowait=True)
        else:
            self._idle.append(connection)
        return replies


class RedisPools:
    """A pool for each server that is asked for, within `async with`."""

    def __init__(self, url: RedisURL, *, readonly: bool = False) -> None:
        self._new_pool = partial(RedisPool, url, readonly=readonly)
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


async def _exchange(connection: Connection, commands: Sequence[Command]) -> list[Any]:
    replies: list[Any] = []
    try:
        await connection.send_packed_command(connection.pack_commands(commands), False)
        for _ in commands:
            try:
                replies.append(await connection.read_response())
            except exceptions.ResponseError as error:
                if refusal(error) == _TOO_MANY_CLIENTS:  # A cluster node's words for it differ.
                    raise
                replies.append(error)
    except BaseException:
        await connection.disconnect(nowait=True)
        raise
    return replies


def _cause(error: Exception) -> str:
    if reason := refusal(error):
        return reason
    if isinstance(error, TimeoutError | exceptions.TimeoutError):
        return "it did not answer in time"
    if isinstance(error, exceptions.InvalidResponse):
        return "the reply is not in Redis's protocol"
    if isinstance(error, exceptions.ResponseError):
        return (
            "no such database" if "DB index" in str(error) else "it refused the connection set-up"
        )
    return describe(error.__cause__ or error.__context__ or error)
