"""A client's connection to one scheduler. It notices a dead or hung one, and comes back."""

import asyncio
import logging
import random
import ssl
from typing import NamedTuple, Protocol

from microfuge.core.errors import Rejected, SettingsError
from microfuge.core.net.frames import Message
from microfuge.core.net.rpc import DiallingPeer, Pending
from microfuge.core.units import Address
from microfuge.scheduler.handle import Verdict
from microfuge.scheduler.remote import wire

log = logging.getLogger(__name__)

CONNECT_SECONDS = 1.0
RETRY_SECONDS = 0.25
HUNG_TICKS = 4


class Login(NamedTuple):
    tenant: str | None = None
    token: bytes | None = None

    def __repr__(self) -> str:
        return f"Login({self.tenant!r})"


class Holder(Protocol):
    def heard(self, verdict: Verdict) -> None: ...
    def end_wait(self, *, granted: bool) -> None: ...
    def link_lost(self) -> None: ...


class _SchedulerConnection(DiallingPeer):
    def __init__(self, holders: dict[int, Holder], version: int) -> None:
        super().__init__(wire.MAX_FRAME_BYTES)
        self.version = version
        self.changed = asyncio.Event()
        self._holders = holders

    def received(self, message: Message) -> None:
        match message:
            case ["accepted", int(number), float(expected)]:
                if holder := self._holders.get(number):
                    holder.heard(expected)
            case ["rejected", int(number), str(reason)]:
                if holder := self._holders.get(number):
                    holder.heard(Rejected(reason))
            case ["granted" | "dropped" as event, int(number)]:
                if holder := self._holders.get(number):
                    holder.end_wait(granted=event == "granted")
            case ["pong"]:
                pass
            case ["welcome", self.version]:
                self.welcome()
            case _:
                super().received(message)

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self.changed.set()


class SchedulerLink:
    def __init__(self, address: Address, login: Login, tls: ssl.SSLContext | None) -> None:
        self.address = address
        self.holders: Pending[Holder] = Pending()
        self.login = login
        self._tls = tls
        self._idle = False
        self._connection: _SchedulerConnection | None = None
        self._keeper: asyncio.Task[None] | None = None

    @property
    def is_up(self) -> bool:
        return self._connection is not None and not self._connection.lost

    @property
    def version(self) -> int:
        return self._connection.version if self._connection else wire.VERSION

    def register(self, holder: Holder) -> int:
        if self._idle and self._connection is not None:
            self._connection.changed.set()
        return self.holders.add(holder)

    def send(self, *fields: object) -> None:
        if self._connection is not None:
            self._connection.send(*fields)

    async def open(self) -> None:
        try:
            self._connection = await self._connect()
        except OSError as error:
            self._warn(error)
        self._keeper = asyncio.create_task(self._keep())

    async def close(self) -> None:
        if self._keeper is not None:
            self._keeper.cancel()
            await asyncio.wait([self._keeper])
        if self._connection is not None:
            self._connection.flush()
        self._drop()

    async def _keep(self) -> None:
        while True:
            if self._connection is not None:
                self._warn(await self._watch(self._connection))
                self._drop()
            await asyncio.sleep(RETRY_SECONDS * random.uniform(0.5, 1.5))
            try:
                self._connection = await self._connect()
                log.info("the scheduler at %s is back", self.address)
            except OSError:
                pass
            except SettingsError as error:
                log.error("%s", error)
                await asyncio.sleep(20 * RETRY_SECONDS)

    async def _watch(self, connection: _SchedulerConnection) -> str:
        """Return once the connection is of no more use, saying why."""
        loop = asyncio.get_running_loop()
        while not connection.lost:
            if connection.silent_ticks >= HUNG_TICKS:
                return "it does not answer"
            connection.changed.clear()
            self._idle = not (self.holders or connection.silent_ticks)
            if self._idle:
                await connection.changed.wait()
                self._idle = False
                continue
            connection.silent_ticks += 1
            connection.send("ping")
            tick = loop.call_later(wire.TICK_SECONDS, connection.changed.set)
            await connection.changed.wait()
            tick.cancel()
        return connection.refusal or "it closed the connection"

    async def _connect(self, version: int = wire.VERSION) -> _SchedulerConnection:
        connection = _SchedulerConnection(self.holders, version)
        hello = "hello", wire.SERVICE, version, *self.login
        try:
            async with asyncio.timeout(CONNECT_SECONDS):
                if await connection.dial(self.address, self._tls, *hello):
                    return connection
        except ssl.SSLCertVerificationError as error:
            connection.refusal = f"its certificate is not trusted: {error.verify_message}"
        if connection.refusal == f"it speaks version 1, not {version}":
            return await self._connect(1)
        if connection.refusal:
            raise SettingsError(f"cannot use the scheduler at {self.address}: {connection.refusal}")
        raise ConnectionError(
            "it closed the connection; is it a scheduler, and is TLS as it wants?"
        )

    def _drop(self) -> None:
        if self._connection is not None:
            self._connection.transport.abort()
            self._connection = None
        while self.holders:
            self.holders.pop(next(iter(self.holders))).link_lost()

    def _warn(self, cause: object) -> None:
        text = str(cause) or "it does not answer"
        log.warning("no scheduler at %s (%s); queueing locally for now", self.address, text)
