"""Drives any server that speaks memcached's text protocol, over a fixed set of connections."""

import asyncio
import contextlib
import itertools
import math
from collections.abc import Sequence
from typing import Literal

from microfuge.bench.load.targets.base import Target
from microfuge.bench.load.targets.connection import PipelinedConnection
from microfuge.bench.load.targets.replies import Reply
from microfuge.core.errors import Rejected, StoreError
from microfuge.core.net.failures import describe
from microfuge.core.units import Address

# A gateway holds 256 unanswered requests on each, and the generator has at most 8,192 in all.
CONNECTIONS = 32
MAX_UNANSWERED = 16_384
CONNECT_SECONDS = 3.0
RECONNECT_SECONDS = 0.1

_PROBE = b"get mfbench:\r\n"
_LOCKED = [b"CLIENT_ERROR", b"unauthenticated"]

Dialect = Literal["hard", "best-effort", "classic"]
"""Meta commands with `Pd` or `Pb` tokens, or `get` and `set`, which carry no deadline."""


def login_request(token: bytes) -> bytes:
    return b"set mfbench:login 0 0 %d\r\n%b\r\n" % (len(token), token)


class Memcached(Target):
    def __init__(
        self,
        address: Address,
        dialect: Dialect = "hard",
        connections: int = CONNECTIONS,
        token: bytes | None = None,
    ) -> None:
        self.dialect = dialect
        self._address = address
        self._size = connections
        self._login = token and login_request(token)
        self._connections: list[PipelinedConnection] = []
        self._serials = itertools.count()
        self._mender: asyncio.Task[None] | None = None

    async def open(self) -> None:
        """Connect, and fall back to classic commands if the server has no others."""
        if self.dialect != "classic" and not await self._answers(b"mn\r\n", b"MN"):
            self.dialect = "classic"
        if self.dialect == "classic" and not await self._answers(_PROBE, b"END"):
            raise StoreError(f"{self._address} does not answer as a memcached server does")
        for _ in range(self._size):
            self._connections.append(await self._connect())
        self._mender = asyncio.create_task(self._mend())

    async def close(self) -> None:
        if self._mender:
            self._mender.cancel()
        for connection in self._connections:
            connection.abort()

    async def get(self, key: bytes, deadline: float) -> bytes | None:
        opaque = b"O%d" % next(self._serials)
        if self.dialect == "classic":
            request = b"get %b\r\n" % key
        else:
            request = b"mg %b v %b%b\r\n" % (key, self._token(deadline), opaque)
        values = _expect(await self._send(request, opaque), b"VA", b"EN", b"END")
        return values[0] if values else None

    async def get_many(self, keys: Sequence[bytes], deadline: float) -> int:
        if self.dialect != "classic":  # Only a meta command can carry the deadline.
            return await super().get_many(keys, deadline)
        return len(await self._classic(b"get %b\r\n" % b" ".join(keys), b"END"))

    async def set(self, key: bytes, value: bytes, deadline: float) -> None:
        opaque = b"O%d" % next(self._serials)
        if self.dialect == "classic":
            line = b"set %b 0 0 %d" % (key, len(value))
        else:
            line = b"ms %b %d %b%b" % (key, len(value), self._token(deadline), opaque)
        _expect(await self._send(b"%b\r\n%b\r\n" % (line, value), opaque), b"HD", b"OK", b"STORED")

    async def delete(self, key: bytes) -> None:
        await self._classic(b"delete %b\r\n" % key, b"DELETED", b"NOT_FOUND")

    async def stats(self) -> dict[str, str]:
        lines = await self._classic(b"stats\r\n", b"END")
        return dict(line.decode(errors="replace").partition(" ")[::2] for line in lines)

    async def _classic(self, request: bytes, *codes: bytes) -> list[bytes]:
        return _expect(await self._send(request, b"O%d" % next(self._serials)), *codes)

    def _token(self, deadline: float) -> bytes:
        if deadline == math.inf:
            return b""
        return (b"Pd%d " if self.dialect == "hard" else b"Pb%d ") % round(deadline * 1e6)

    def _send(self, request: bytes, opaque: bytes) -> "asyncio.Future[Reply]":
        # An idle connection first, since a reply that must keep its order waits for those ahead.
        for connection in self._connections:
            if not (connection.unanswered or connection.lost):
                return connection.send(request, opaque)
        if not (usable := [each for each in self._connections if not each.lost]):
            raise StoreError("not connected")
        connection = min(usable, key=lambda each: len(each.unanswered))
        if len(connection.unanswered) >= MAX_UNANSWERED:
            raise StoreError("not sent: the server has stopped answering")
        return connection.send(request, opaque)

    async def _connect(self) -> PipelinedConnection:
        try:
            async with asyncio.timeout(CONNECT_SECONDS):
                loop = asyncio.get_running_loop()
                _, connection = await loop.create_connection(PipelinedConnection, *self._address)
                try:
                    await self._log_in(connection)
                except BaseException:
                    connection.abort()
                    raise
                return connection
        except (OSError, UnicodeError) as error:
            raise StoreError(f"cannot connect to {self._address}: {describe(error)}") from None

    async def _log_in(self, connection: PipelinedConnection) -> None:
        if not self._login:
            return
        # A server that wants no token would take the login for a set, and store the secret.
        if (await connection.send(_PROBE, b"")).words != _LOCKED:
            raise StoreError(f"{self._address} does not ask for a token")
        if (await connection.send(self._login, b"")).words != [b"STORED"]:
            raise StoreError(f"{self._address} refused the token")

    async def _answers(self, request: bytes, code: bytes) -> bool:
        """Try a command on a connection of its own: some proxies hang up on one they lack."""
        connection = await self._connect()
        try:
            async with asyncio.timeout(CONNECT_SECONDS):
                words = (await connection.send(request, b"")).words
        except (StoreError, TimeoutError):
            return False
        finally:
            connection.abort()
        if words == _LOCKED:
            raise StoreError(f"{self._address} asks for a token: set token or token_env")
        return words[0] == code

    async def _mend(self) -> None:
        while True:
            await asyncio.sleep(RECONNECT_SECONDS)
            with contextlib.suppress(StoreError):
                for place, connection in enumerate(self._connections):
                    if connection.lost:
                        self._connections[place] = await self._connect()


def _expect(reply: Reply, *codes: bytes) -> list[bytes]:
    if reply.words[0] in codes:
        return reply.values
    words = [ascii(word)[2:-1] for word in reply.words[:16]]
    if words[:2] == ["SERVER_ERROR", "rejected"]:
        raise Rejected(" ".join(words[2:]))
    raise StoreError(" ".join(words)[:200])
