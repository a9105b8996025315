"""PostgreSQL's notifications, as a feed of changed keys.

Anyone may send a key on the channel `microfuge`. Our own writes use a second channel, because a
payload is text and a key is bytes, and because a gateway must know its own.
"""

import secrets
from collections.abc import Awaitable, Callable

from microfuge.core.errors import StoreError
from microfuge.core.feed import Feed, FeedRefused, Listener
from microfuge.stores.postgres import failures
from microfuge.stores.postgres.connection import Connection, Statement
from microfuge.stores.postgres.pool import Pool

USERS_CHANNEL = "microfuge"
OWN_CHANNEL = "microfuge_records"
VERSION = "1"
"""A payload on our own channel is this, its sender, and the key in hex, with spaces between."""
MAX_KEY_BYTES = 2000
"""Of a key in a payload, which must stay under 8,000 bytes. No gateway caches a key so long."""

_NOBODY = "-"
_NO_NOTIFICATIONS = ("25006", "0A000")  # on a standby, or a server that only resembles PostgreSQL


class Announcer:
    """Adds to a write the notification that other gateways hear when it commits."""

    def __init__(self) -> None:
        self.is_on = True
        self.sender = secrets.token_hex(8)

    def announcing(self, write: Statement) -> Statement:
        """`write` must end with a `returning` clause, on a table that has the column `key`."""
        if not self.is_on:
            return write
        return write._replace(sql=f"{write.sql}, {_notify(self.sender, 'key')}")

    async def announce(self, pool: Pool, key: bytes) -> None:
        """Report a query's key to all, since the sender's other tenants may have copies too."""
        if not self.is_on:
            return
        try:
            await pool.fetch(Statement(f"select {_notify(_NOBODY, '$1::bytea')}"), key)
        except failures.Refused as refusal:
            if refusal.sqlstate not in _NO_NOTIFICATIONS:
                raise


def _notify(sender: str, key: str) -> str:
    in_hex = f"encode(substr({key}, 1, {MAX_KEY_BYTES}), 'hex')"
    return f"pg_notify('{OWN_CHANNEL}', '{VERSION} {sender} ' || {in_hex})"


class NotifyFeed(Feed):
    """It has a session of its own, outside the pool."""

    def __init__(self, dial: Callable[[], Awaitable[Connection]], server: str, sender: str) -> None:
        self._dial = dial
        self._server = server
        self._sender = sender
        self._connection: Connection | None = None
        self._listener: Listener | None = None

    async def open(self, listener: Listener) -> None:
        try:
            connection = self._connection = await self._dial()
        except (*failures.DRIVER_ERRORS, ValueError) as error:
            raise failures.of_connecting(error, self._server) from None
        if connection.pooled:
            raise FeedRefused(
                f"{self._server} is a pooler, through which LISTEN cannot be relied on;"
                " give the store's URL feed_host=HOST:PORT, for PostgreSQL itself"
            )
        self._listener = listener
        try:
            for channel in (USERS_CHANNEL, OWN_CHANNEL):
                await connection.driver.add_listener(channel, self._hear)
        except failures.DRIVER_ERRORS as error:
            failure = failures.of_call(error, self._server, write=False)
            if isinstance(failure, failures.Refused) and failure.sqlstate in _NO_NOTIFICATIONS:
                failure = FeedRefused(f"{self._server} does not allow LISTEN; is it a standby?")
            raise failure from None

    async def sync(self) -> None:
        # A session sends the notifications that it has been signalled for before it ends a reply.
        if self._connection is None:
            raise StoreError("the feed is closed")
        try:
            await self._connection.sync()
        except failures.DRIVER_ERRORS as error:
            raise failures.of_call(error, self._server, write=False) from None

    async def close(self) -> None:
        if self._connection:
            self._connection.driver.terminate()
        self._connection = self._listener = None

    def _hear(self, connection: object, process: int, channel: str, payload: object) -> None:
        listener, text = self._listener, str(payload)
        if listener is None:
            return
        if channel == USERS_CHANNEL and text:
            listener.changed(text.encode())
        elif channel == USERS_CHANNEL:
            listener.cleared()
        elif not text.startswith(f"{VERSION} {self._sender} "):
            _report(text, listener)


def _report(payload: str, listener: Listener) -> None:
    try:
        version, _, in_hex = payload.split(" ")
        key = bytes.fromhex(in_hex) if version == VERSION else None
    except ValueError:
        key = None
    if key is None:
        listener.missed()  # A later MicroFuge may have sent it.
    else:
        listener.changed(key)
