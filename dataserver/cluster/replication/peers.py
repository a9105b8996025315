"""A node's connections to the nodes that follow its partitions. One carries every tenant."""

import asyncio
import contextlib
import itertools
import secrets
import ssl
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from microfuge.core.net.frames import Message
from microfuge.core.net.rpc import DiallingPeer, Pending
from microfuge.core.units import parse_address
from microfuge.dataserver import wire
from microfuge.dataserver.cluster.replication import handshake
from microfuge.dataserver.cluster.replication.handshake import Handshake, Identity
from microfuge.dataserver.cluster.state import NodeInfo
from microfuge.dataserver.cluster.tasks import Tasks

TICK_SECONDS = 0.25
REDIAL_SECONDS = 0.1
OVERDUE_SECONDS = 20.0
"""A replica that takes longer over one call is taken to have a hung disk."""


class Failure(NamedTuple):
    """A call's result, in place of an exception, since many calls are made and few awaited."""

    reason: str
    overdue: bool = False


class Credentials(NamedTuple):
    identity: Identity
    token: bytes
    tls: ssl.SSLContext | None


class PeerConnection(DiallingPeer):
    def __init__(self, credentials: Credentials, node: str, address: str) -> None:
        super().__init__(wire.MAX_FRAME_BYTES)
        self.address = address
        self.tenants: set[str] | None = None
        """Those that the node has. None until it has welcomed us."""
        self.ended: asyncio.Future[None] = self._loop.create_future()
        self._credentials = credentials
        self._node = node
        self._nonce = secrets.token_bytes(handshake.NONCE_BYTES)
        self._handshake: Handshake | None = None
        self._unanswered: Pending[tuple[asyncio.Future[Any], float]] = Pending()

    @property
    def reason(self) -> str:
        return (self.refusal or "the connection was lost")[:200]

    async def greet(self) -> None:
        me, _, tls = self._credentials
        hello = "peer", handshake.VERSION, me.node, self._nonce
        await self.dial(parse_address(self.address), tls, *hello)

    def call(self, reply: asyncio.Future[Any], name: str, *fields: object) -> None:
        self.send(name, self._unanswered.add((reply, time.monotonic())), *fields)

    def received(self, message: Message) -> None:
        match message:
            case ["ok" | "failed" as status, int(number), result] if number in self._unanswered:
                reply, _ = self._unanswered.pop(number)
                if not reply.done():
                    reply.set_result(result if status == "ok" else Failure(result))
            case ["alive"]:
                pass
            case ["challenge", bytes(nonce)] if self._handshake is None:
                (me, cluster, _), token, _ = self._credentials
                self._handshake = Handshake(token, cluster, me, self._node, (self._nonce, nonce))
                self.send("proof", self._handshake.proof("caller"))
            case ["welcome", bytes(proof), str(tenants)] if self._handshake:
                self._handshake.check("called", proof)
                self.welcome()
                self.tenants = set(tenants.split())
            case ["tenants", str(tenants)] if self.tenants is not None:
                self.tenants = set(tenants.split())
            case _:
                super().received(message)

    def refuse(self, reason: str) -> None:
        self.refusal, self.tenants = reason, None
        self.transport.abort()

    def tick(self, most_silent_ticks: float) -> None:
        """Ticks, not seconds, so that a pause of our own is not held against the other."""
        self.silent_ticks += 1
        too_old = time.monotonic() - OVERDUE_SECONDS
        for reply, _ in itertools.takewhile(lambda x: x[1] < too_old, self._unanswered.values()):
            if not reply.done():
                reply.set_result(Failure("its disk did not answer in time", overdue=True))
        if self.silent_ticks > most_silent_ticks:
            self.refuse("it did not answer in time")
        elif self.tenants is not None:
            self.send("alive")

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self.tenants = None
        self.ended.set_result(None)
        for reply, _ in self._unanswered.values():
            if not reply.done():
                reply.set_result(Failure(self.reason))


class Peers:
    """`lost` is told of each connection that ends, since messages may have ended with it."""

    def __init__(
        self, credentials: Credentials, patience: float, tasks: Tasks, lost: Callable[[str], None]
    ) -> None:
        self._credentials = credentials
        self._patience = patience
        self._tasks = tasks
        self._lost = lost
        self._nodes: Mapping[str, NodeInfo] = {}
        self._links: dict[str, PeerConnection] = {}
        self._reasons: dict[str, str] = {}

    def set_nodes(self, nodes: Mapping[str, NodeInfo]) -> None:
        self._nodes = nodes

    def dial_with(self, tls: ssl.SSLContext | None) -> None:
        self._credentials = self._credentials._replace(tls=tls)

    def tenants_of(self, node: str) -> set[str] | None:
        """None if it is not connected, in which case it is dialled."""
        if node not in self._links and node in self._nodes:
            self._links[node] = PeerConnection(self._credentials, node, self._nodes[node].address)
            self._tasks.start(self._connect(node, self._links[node]))
        return self._links[node].tenants if node in self._links else None

    def call(self, node: str, name: str, *fields: object) -> asyncio.Future[Any]:
        reply: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        if self.tenants_of(node) is None:
            reply.set_result(Failure(self._reasons.get(node, "it is not connected")))
        else:
            self._links[node].call(reply, name, *fields)
        return reply

    def tell(self, node: str, *fields: object) -> None:
        if self.tenants_of(node) is not None:
            self._links[node].send(*fields)

    async def _connect(self, node: str, link: PeerConnection) -> None:
        try:
            async with asyncio.timeout(self._patience):
                await link.greet()
            with contextlib.closing(link.transport):
                while not (await asyncio.wait([link.ended], timeout=TICK_SECONDS))[0]:
                    link.tick(self._patience / TICK_SECONDS)
            self._reasons[node] = link.reason
        except (OSError, ValueError) as error:
            self._reasons[node] = f"cannot connect ({type(error).__name__})"
        await asyncio.sleep(REDIAL_SECONDS)
        del self._links[node]
        self._lost(node)
