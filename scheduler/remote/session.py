"""One client of a standalone scheduler. Whatever becomes of it, its tickets come back."""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from microfuge.core.deadlines import Deadline
from microfuge.core.errors import Rejected
from microfuge.core.net.frames import Message, ProtocolError
from microfuge.core.net.rpc import ServedPeer
from microfuge.core.record import MAX_STORE_SECONDS
from microfuge.core.tenants import Tenant
from microfuge.scheduler.handle import Verdict
from microfuge.scheduler.local import LocalHandle
from microfuge.scheduler.meter import OutcomeMeter
from microfuge.scheduler.policy.queue import TicketQueue
from microfuge.scheduler.policy.ticket import Kind, Outcome, State
from microfuge.scheduler.remote import wire

MAX_TICKETS = 100_000
STUCK_TICKS = 10
LOGIN_TICKS = 100
MAX_HOLD_SECONDS = MAX_STORE_SECONDS + 5


@dataclass(eq=False)
class SchedulerTenant:
    """What a tenant's sessions share. A reload may replace `tenant`."""

    tenant: Tenant
    meter: OutcomeMeter


class _ServedHandle(LocalHandle):
    """Tells its client, where a local one would wake a task."""

    tell: Callable[[str], None]

    def end_wait(self, *, granted: bool) -> None:
        self.dropped = not granted
        self.tell("granted" if granted else "dropped")

    def report(self, meter: OutcomeMeter, outcome: Outcome) -> None:
        """Count the call that its client has just ended."""
        ticket, now = self.ticket, time.monotonic()
        if ticket is None or outcome not in (Outcome.ANSWERED, Outcome.TIMED_OUT):
            return
        if ticket.state is not State.GRANTED:
            return
        answered = outcome is Outcome.ANSWERED
        meter.store_latency[ticket.kind].add(now - ticket.granted_at)
        if ticket.kind is Kind.WRITE:
            meter.writes["done" if answered else "failed"] += 1
        elif ticket.admitted_at:  # or else it is a background fill
            meter.queue_wait.add(ticket.granted_at - ticket.admitted_at)
            ending = "late" if now > ticket.due_at else "on_time"
            meter.reads[ending if answered else "failed"] += 1


class SchedulerSession(ServedPeer):
    def __init__(
        self,
        log_in: Callable[[str | None, bytes | None], SchedulerTenant],
        queue_for: Callable[[str], TicketQueue | None],
        sessions: set["SchedulerSession"],
        max_sessions: int,
    ) -> None:
        super().__init__(wire.MAX_FRAME_BYTES)
        self._log_in = log_in
        self._queue_for = queue_for
        self._sessions = sessions
        self._max_sessions = max_sessions
        self.account: SchedulerTenant | None = None
        self._handles: dict[int, _ServedHandle] = {}
        self._ticks = 0

    @property
    def tickets_held(self) -> int:
        return len(self._handles)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if len(self._sessions) < self._max_sessions:
            self._sessions.add(self)
        else:
            self.transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._sessions.discard(self)
        self._release_all()

    def refuse(self, reason: str) -> None:
        super().refuse(reason)
        self._release_all()  # under TLS, closing waits for the peer

    def _release_all(self) -> None:
        handles, self._handles = self._handles, {}
        # Newest first, or each slot given back would only go to the next of these.
        for handle in reversed(handles.values()):
            handle.release()

    def tick(self) -> None:
        self._ticks += 1
        self.silent_ticks = self.silent_ticks + 1 if self._handles else 0
        if self.account is None and self._ticks > LOGIN_TICKS:
            self.refuse("no hello came")
        elif self.silent_ticks > STUCK_TICKS:
            self.refuse("the client fell silent while it held tickets")
        elif self._ticks % LOGIN_TICKS == 0:
            self._reclaim_forgotten()

    def received(self, message: Message) -> None:
        if self.account is None:
            self._greet(message)
            return
        match message:
            case [
                "want",
                int(number),
                str(node),
                str(kind),
                float() | int() | None as left,
                bool(hard),
            ] if kind in wire.KINDS:
                self._want(self.account, number, node, wire.KINDS[kind], _deadline(left, hard))
            case ["release", int(number), str(outcome), float() | int() | None as latency] if (
                outcome in wire.OUTCOMES
            ):
                if handle := self._handles.pop(number, None):
                    handle.report(self.account.meter, wire.OUTCOMES[outcome])
                    handle.release(wire.OUTCOMES[outcome], latency)
            case ["ping"]:
                self.send("pong")
            case _:
                raise ProtocolError("an unknown or malformed message")

    def _greet(self, message: Message) -> None:
        match message:
            case [
                "hello",
                wire.SERVICE,
                wire.VERSION,
                str() | None as name,
                bytes() | None as token,
            ]:
                self.account = self._log_in(name, token)
                self.send("welcome", wire.VERSION)
            case ["hello", wire.SERVICE, int(version), *_] if version != wire.VERSION:
                raise ProtocolError(f"it speaks version {wire.VERSION}, not {version}")
            case _:
                raise ProtocolError("this is a scheduler, and it expects its own hello")

    def _want(
        self, account: SchedulerTenant, number: int, node: str, kind: Kind, deadline: Deadline
    ) -> None:
        handle = self._handles.get(number)
        if handle is not None and handle.dropped:
            return  # the client hears of that first, and asks afresh
        if handle is None:
            if len(self._handles) >= MAX_TICKETS:
                raise ProtocolError(f"a connection may hold {MAX_TICKETS} tickets")
            if (queue := self._queue_for(node)) is None:
                self.send("rejected", number, "queue full")
                self.send("dropped", number)
                return
            handle = self._handles[number] = _ServedHandle(node, kind, queue, account.tenant)
            handle.tell = lambda event: self.send(event, number)
        handle.add(deadline, partial(self._tell_verdict, account.meter, kind, number))

    def _tell_verdict(self, meter: OutcomeMeter, kind: Kind, number: int, verdict: Verdict) -> None:
        if isinstance(verdict, Rejected):
            meter.rejections[verdict.reason] += kind is Kind.READ
            self.send("rejected", number, verdict.reason)
        else:
            self.send("accepted", number, verdict)

    def _reclaim_forgotten(self) -> None:
        too_old = time.monotonic() - MAX_HOLD_SECONDS
        for number, handle in list(self._handles.items()):
            ticket = handle.ticket
            if ticket and ticket.state is State.GRANTED and ticket.granted_at < too_old:
                self._handles.pop(number).release()


def _deadline(left: float | None, hard: bool) -> Deadline:
    if left is None:
        return Deadline()
    if not math.isfinite(left):
        raise ProtocolError("a budget is not a finite number")
    return Deadline(left, time.monotonic() + left, hard)
