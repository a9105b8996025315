"""Opens an async connection and logs in."""

import asyncio
from collections.abc import Mapping
from typing import Any

from microfuge.core.net.memcached.connection import MemcachedConnection, PendingCall
from microfuge.core.net.memcached.errors import LoginFailed, ServerFull
from microfuge.core.net.memcached.protocol import LOGIN_PROBE, asks_for_login
from microfuge.core.net.memcached.replies import Reply

Server = tuple[str, int] | str
"""A host and port, or the path of a Unix socket."""


async def dial(
    server: Server, login: bytes | None, options: Mapping[str, Any]
) -> MemcachedConnection:
    loop = asyncio.get_running_loop()
    if isinstance(server, str):
        _, connection = await loop.create_unix_connection(MemcachedConnection, server, **options)
    else:
        _, connection = await loop.create_connection(MemcachedConnection, *server, **options)
    try:
        if login and asks_for_login(await _ask(connection, LOGIN_PROBE)):
            reply = await _ask(connection, login)
            if reply.code != b"STORED":
                raise LoginFailed("the server refused the token", reply.line)
        if connection.closed:
            raise _ended(connection)
    except BaseException:
        connection.close()
        raise
    return connection


async def _ask(connection: MemcachedConnection, request: bytes) -> Reply:
    call = PendingCall(asyncio.get_running_loop().create_future(), request, None, None)
    connection.on_lost = lambda _, __, cause: call.fail(_ended(connection, cause))
    if connection.closed:
        raise _ended(connection)
    connection.send([call])
    return await call.future


def _ended(
    connection: MemcachedConnection, cause: str = "the server closed the connection at once"
) -> ConnectionError:
    if connection.turned_away:
        return ServerFull("the server has too many open connections")
    return ConnectionResetError(cause)
