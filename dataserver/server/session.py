"""One client's connection. Its requests stay as bytes until its tenant has a turn."""

import asyncio
import json
import time
from typing import Protocol

from microfuge.core.errors import StoreError
from microfuge.core.net.frames import Message, ProtocolError, encode
from microfuge.core.net.rpc import ServedPeer
from microfuge.dataserver import wire
from microfuge.dataserver.server import calls
from microfuge.dataserver.server.feed import AnnouncedWrite
from microfuge.dataserver.server.inbox import Inbox
from microfuge.dataserver.server.node import Node
from microfuge.dataserver.server.tenant import TenantState

READ_AHEAD_BYTES = 64 * 1024
LARGE_FRAME_BYTES = 512 * 1024
FLUSH_BYTES = 256 * 1024
LOGIN_TICKS = 10
STUCK_TICKS = 30
STATS_REQUESTS = 8
"""Stats take about as long as this many reads from memory."""


class SessionHost(Protocol):
    @property
    def node(self) -> Node: ...
    def admit(self, session: "DataServerSession") -> bool: ...
    def forget(self, session: "DataServerSession") -> None: ...
    def log_in(self, name: str, token: bytes | None) -> TenantState | None: ...


class DataServerSession(ServedPeer):
    tenant: TenantState

    def __init__(self, host: SessionHost) -> None:
        super().__init__(wire.MAX_HELLO_BYTES)
        self.decoder = self._inbox = Inbox(wire.MAX_HELLO_BYTES)
        self.gone = False
        self.snapshot: list[object] = []
        self._host = host
        self._node = host.node
        self._logged_in = self._in_line = self._blocked = False
        self._ticks = self._blocked_ticks = 0
        self._arriving_bytes = self._unread_bytes = self._unsent_bytes = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if not self._host.admit(self):
            self.refuse("it has too many connections")

    def connection_lost(self, exc: Exception | None) -> None:
        self.gone, self.snapshot = True, []
        self._host.forget(self)
        if self._in_line:  # A stalled tenant's line would grow with each client that gave up.
            self.tenant.sources.remove(self)
        if self._logged_in:
            self.tenant.connections -= 1
            self.tenant.followers.forget(self)
            self._end_frame()
            self._set_unread(0)

    def tick(self) -> None:
        """Called each second, to end a connection that holds memory and makes no progress."""
        self._ticks += 1
        self.silent_ticks = self.silent_ticks + 1 if self._arriving_bytes and not self._holds else 0
        unread_bytes = self.transport.get_write_buffer_size() if self._blocked else 0
        self._blocked_ticks = (
            self._blocked_ticks + 1 if 0 < self._unread_bytes <= unread_bytes else 0
        )
        self._set_unread(unread_bytes)
        if not self._logged_in and self._ticks > LOGIN_TICKS:
            self.refuse("no hello came")
        elif max(self.silent_ticks, self._blocked_ticks) > STUCK_TICKS:
            self.refuse("the client stopped in mid-frame, or stopped reading")

    def take(self, count: int, now: float) -> int:
        tenant, taken, self._in_line = self.tenant, 0, False
        size_bytes = len(self._inbox)
        try:
            while taken < count and tenant.has_room and not (self._blocked or self.gone):
                if (frame := self._inbox.pop()) is None:
                    break
                taken += 1
                self._carry_out(*frame, now)
        except ProtocolError as error:
            self.refuse(str(error))
        size_bytes -= len(self._inbox)
        tenant.unbilled_in += size_bytes
        tenant.account.bytes_in += size_bytes
        tenant.account.active_at = now
        if taken:
            self._end_frame()
        self._take_messages()
        return taken

    def answer(self, number: int, outcome: object) -> int:
        if isinstance(outcome, StoreError):
            frame = encode(wire.status_of(outcome), number, str(outcome))
        else:
            frame = encode("ok", number, outcome)
        if not self._unsent:
            self._loop.call_soon(self.flush)
        self._unsent.append(frame)
        self._unsent_bytes += len(frame)
        if self._unsent_bytes > FLUSH_BYTES:
            self.flush()
        return len(frame)

    def flush(self) -> None:
        if self._unsent_bytes:
            self.tenant.account.bytes_out += self._unsent_bytes
            self._unsent_bytes = 0
        super().flush()
        if self._blocked and not self.gone:
            self._set_unread(self.transport.get_write_buffer_size())

    def refuse(self, reason: str) -> None:
        super().refuse(reason)
        self.gone = True

    def pause_writing(self) -> None:
        self._blocked = True

    def resume_writing(self) -> None:
        self._blocked = False
        self._set_unread(0)
        self._take_messages()

    def _take_messages(self) -> None:
        """Join the tenant's line if a request is whole. Only the hello is taken at once."""
        try:
            if not (self._logged_in or self.gone) and (frame := self._inbox.pop()):
                self._greet(frame[0])
            if self.gone or not self._logged_in:
                return
            if (
                not (self._in_line or self._blocked)
                and len(self._inbox) >= self._inbox.next_bytes()
            ):
                self._in_line = True
                self.tenant.sources.append(self)
                self._node.request_scheduler.wake(self.tenant)
            (self.resume if self._may_read_on() else self.hold)("full")
        except ProtocolError as error:
            self.refuse(str(error))

    def _may_read_on(self) -> bool:
        next_bytes = self._inbox.next_bytes()
        if len(self._inbox) >= next_bytes:
            return len(self._inbox) < READ_AHEAD_BYTES
        if next_bytes < LARGE_FRAME_BYTES or self._arriving_bytes:
            return True
        if self.tenant.admit_frame(next_bytes, self._take_messages):
            self._arriving_bytes = next_bytes
        return bool(self._arriving_bytes)

    def _greet(self, message: Message) -> None:
        match message:
            case ["hello", wire.SERVICE, wire.VERSION, str(name), bytes() | None as token]:
                tenant = self._host.log_in(name, token)
            case ["hello", wire.SERVICE, int(version), *_] if version != wire.VERSION:
                raise ProtocolError(f"it speaks version {wire.VERSION}, not {version}")
            case _:
                raise ProtocolError("this is a dataserver, and it expects its own hello")
        self.send("welcome", wire.VERSION)
        if tenant is None:
            self.flush()
            self.transport.close()
            self.gone = True
            return
        self.tenant, self._logged_in = tenant, True
        tenant.connections += 1
        self._inbox.max_frame_bytes = wire.MAX_FRAME_BYTES

    def _carry_out(self, message: Message, size_bytes: int, now: float) -> None:
        if len(message) < 2 or type(number := message[1]) is not int:
            raise ProtocolError("a request has no number")
        tenant = self.tenant
        if message[0] == "stats":
            tenant.unbilled_requests += STATS_REQUESTS - 1
            tenant.unbilled_out += self.answer(number, json.dumps(self._node.stats(tenant)))
            return
        if message[0] == "follow":
            tenant.unbilled_out += self.answer(number, tenant.followers.follow(self))
            return
        try:
            call = calls.parse(message, tenant.keyspace, self)
            call.caller, call.number, call.held_bytes, call.ios = self, number, size_bytes, []
            if call.write:
                call.caller = AnnouncedWrite(self, message[2], tenant.followers)
            self._submit(message, call, now)
        except StoreError as error:
            tenant.unbilled_out += self.answer(number, error)

    def _submit(self, message: Message, call: calls.Read | calls.Write, now: float) -> None:
        self._node.dispatcher.submit(self.tenant, call, now)

    def _end_frame(self) -> None:
        if size_bytes := self._arriving_bytes:
            self._arriving_bytes = 0
            self.tenant.frame_ended(size_bytes)

    def _set_unread(self, size_bytes: int) -> None:
        if change := size_bytes - self._unread_bytes:
            self._unread_bytes = size_bytes
            self.tenant.unread_bytes += change
            if change < 0:
                self._node.request_scheduler.wake(self.tenant)
                self._node.dispatcher.wake(self.tenant, time.monotonic())
