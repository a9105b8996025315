"""Gateways hear of each other's writes through a scheduler, where their store has no feed.

Each of a tenant's gateways keeps one connection for this, apart from those for its tickets. A
gateway may have written what it could not announce: it died, or was cut off. The others are then
told that they have missed something, both when it is lost and when it returns.
"""

import asyncio
import ssl
from collections.abc import Callable

from microfuge.core.errors import StoreError
from microfuge.core.feed import Feed, FeedRefused, Listener
from microfuge.core.net.failures import describe
from microfuge.core.net.frames import Message, ProtocolError
from microfuge.core.net.rpc import CLOSE_SECONDS, DiallingPeer, Peer
from microfuge.core.units import Address
from microfuge.scheduler.remote import wire
from microfuge.scheduler.remote.link import Login

MAX_UNSENT_BYTES = 1 << 20
"""To one peer. Past it, keys are left out, and "missed" follows once there is room."""


class Relay:
    """A scheduler's end, for one tenant."""

    def __init__(self) -> None:
        self._is_behind: dict[Peer, bool] = {}
        """By follower."""

    def received(self, peer: Peer, message: Message) -> None:
        """Take a message from a connection that follows, or is asking to."""
        match message:
            case ["follow"]:
                self._is_behind[peer] = False
            case ["sync"] if peer in self._is_behind:
                if self._is_behind[peer]:
                    self._is_behind[peer] = False
                    peer.send("missed")
                peer.send("synced")
            case ["changed", bytes()] | ["missed"] if peer in self._is_behind:
                self._tell_others(peer, message)
            case ["unfollow"]:
                self._is_behind.pop(peer, None)
            case _:
                raise ProtocolError("an unknown or malformed message")

    def lost(self, peer: Peer) -> None:
        """A connection has ended."""
        if self._is_behind.pop(peer, None) is not None:
            self._tell_others(peer, ["missed"])

    def _tell_others(self, sender: Peer, message: Message) -> None:
        for peer, is_behind in self._is_behind.items():
            if peer is sender or is_behind or peer.transport.is_closing():
                continue
            if peer.transport.get_write_buffer_size() > MAX_UNSENT_BYTES:
                self._is_behind[peer] = True
            else:
                peer.send(*message)


class _RelayConnection(DiallingPeer):
    def __init__(self, listener: Listener) -> None:
        super().__init__(wire.MAX_FRAME_BYTES)
        self._listener = listener
        self._answered = asyncio.Event()

    async def sync(self) -> bool:
        """Say whether it was answered."""
        self._answered.clear()
        if not self.lost:
            self.send("sync")
            await self._answered.wait()
        return not self.lost

    def leave(self) -> None:
        """One that gives up on a silent scheduler goes on writing, and must count as lost."""
        if self._answered.is_set():
            self.send("unfollow")
        self.flush()
        if not self.transport.is_closing():
            self.transport.close()
            self._loop.call_later(CLOSE_SECONDS, self.transport.abort)

    def received(self, message: Message) -> None:
        match message:
            case ["changed", bytes(key)]:
                self._listener.changed(key)
            case ["missed"]:
                self._listener.missed()
            case ["synced"]:
                self._answered.set()
            case ["welcome", wire.VERSION]:
                self.welcome()
            case _:
                super().received(message)

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._answered.set()


class RelayFeed(Feed):
    """A gateway's end, for one tenant."""

    def __init__(
        self, address: Address, login: Callable[[], Login], tls: ssl.SSLContext | None
    ) -> None:
        self._address = address
        self._login = login
        self._tls = tls
        self._connection: _RelayConnection | None = None
        self._announced = self._confirmed = 0
        """How many writes there have been, and how many the others are sure to have heard of."""

    async def open(self, listener: Listener) -> None:
        connection = _RelayConnection(listener)
        hello = "hello", wire.SERVICE, wire.VERSION, *self._login()
        try:
            welcomed = await connection.dial(self._address, self._tls, *hello)
        except OSError as error:
            raise self._failure(describe(error)) from None
        if not welcomed and connection.refusal:
            raise FeedRefused(f"the scheduler at {self._address} refused: {connection.refusal}")
        if not welcomed:
            raise self._failure("it closed the connection")
        self._connection = connection
        connection.send("follow")
        if self._announced > self._confirmed:
            connection.send("missed")
        await self.sync()

    async def sync(self) -> None:
        announced = self._announced
        if not (self._connection and await self._connection.sync()):
            raise self._failure("the connection was lost")
        self._confirmed = announced

    async def close(self) -> None:
        if self._connection:
            self._connection.leave()
        self._connection = None

    def announce(self, key: bytes) -> None:
        self._announced += 1
        connection = self._connection
        if connection is None or connection.transport.is_closing():
            return
        if connection.transport.get_write_buffer_size() > MAX_UNSENT_BYTES:
            connection.transport.abort()
        else:
            connection.send("changed", key)

    def _failure(self, reason: str) -> StoreError:
        return StoreError(f"cannot follow the scheduler at {self._address}: {reason}")
