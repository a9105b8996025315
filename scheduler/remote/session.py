"""One client of a standalone scheduler. Whatever becomes of it, its tickets come back."""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from microfuge.core.deadlines import Deadline
from microfuge.core.errors import Rejected
from microfuge.core.net.frames import Message, ProtocolError
from microfuge.core.net.rpc import ServedPeer
from microfuge.core.record import MAX_STORE_SECONDS
from microfuge.core.tenants import Tenant
from microfuge.scheduler.handle import PagePart, Verdict
from microfuge.scheduler.local import ClockedQueue, LocalHandle, Pages
from microfuge.scheduler.meter import OutcomeMeter
from microfuge.scheduler.policy.classifier import MAX_NAME_LENGTH, UNCLASSED, ClassName
from microfuge.scheduler.policy.queue import Request
from microfuge.scheduler.policy.ticket import Kind, Outcome, State
from microfuge.scheduler.remote import wire
from microfuge.scheduler.remote.relay import Relay

MAX_TICKETS = 100_000
STUCK_TICKS = 10
LOGIN_TICKS = 100
MAX_HOLD_SECONDS = MAX_STORE_SECONDS + 5


@dataclass(eq=False)
class SchedulerTenant:
    """What a tenant's sessions share. A reload may replace `tenant`."""

    tenant: Tenant
    meter: OutcomeMeter
    relay: Relay = field(default_factory=Relay)


class _ServedHandle(LocalHandle):
    """Tells its client, where a local one would wake a task."""

    tell: Callable[[str], None]
    meter: OutcomeMeter

    def end_wait(self, granted: bool) -> None:
        self.dropped = not granted
        if self.dropped and self.ticket and self.ticket.hard:
            self.meter.count_rejection(self.request.class_name, "would be late")
        self.tell("granted" if granted else "dropped")

    def report(self, outcome: Outcome) -> None:
        """Count the call that its client has just ended."""
        ticket, meter, now = self.ticket, self.meter, time.monotonic()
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
            meter.count_read(self.request.class_name, ending if answered else "failed")


class SchedulerSession(ServedPeer):
    def __init__(
        self,
        log_in: Callable[[str | None, bytes | None], SchedulerTenant],
        queue_for: Callable[[str], ClockedQueue | None],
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
        self._pages = Pages()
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
        if self.account:
            self.account.relay.lost(self)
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
                *more,
            ] if kind in wire.KINDS:
                class_name, deferred, page = _details(more)
                request = Request(wire.KINDS[kind], self.account.tenant, class_name)
                deadline = _deadline(left, hard, deferred)
                self._want(self.account.meter, number, node, request, deadline, page)
            case ["release", int(number), str(outcome), float() | int() | None as latency] if (
                outcome in wire.OUTCOMES
            ):
                if handle := self._handles.pop(number, None):
                    handle.report(wire.OUTCOMES[outcome])
                    handle.release(wire.OUTCOMES[outcome], latency)
            case ["ping"]:
                self.send("pong")
            case _:
                self.account.relay.received(self, message)

    def _greet(self, message: Message) -> None:
        match message:
            case [
                "hello",
                wire.SERVICE,
                int(version),
                str() | None as name,
                bytes() | None as token,
            ] if version in wire.VERSIONS:
                self.account = self._log_in(name, token)
                self.send("welcome", version)
            case ["hello", wire.SERVICE, int(version), *_] if version not in wire.VERSIONS:
                raise ProtocolError(f"it speaks version {wire.VERSION}, not {version}")
            case _:
                raise ProtocolError("this is a scheduler, and it expects its own hello")

    def _want(
        self,
        meter: OutcomeMeter,
        number: int,
        node: str,
        request: Request,
        deadline: Deadline,
        page: PagePart | None,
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
            handle = self._handles[number] = _ServedHandle(node, request, queue, self._pages)
            handle.tell, handle.meter = lambda event: self.send(event, number), meter
        handle.add(deadline, partial(self._tell_verdict, handle, number), page)

    def _tell_verdict(self, handle: _ServedHandle, number: int, verdict: Verdict) -> None:
        if isinstance(verdict, Rejected):
            if handle.request.kind is Kind.READ:
                handle.meter.count_rejection(handle.request.class_name, verdict.reason)
            self.send("rejected", number, verdict.reason)
        else:
            self.send("accepted", number, verdict)

    def _reclaim_forgotten(self) -> None:
        too_old = time.monotonic() - MAX_HOLD_SECONDS
        for number, handle in list(self._handles.items()):
            ticket = handle.ticket
            if ticket and ticket.state is State.GRANTED and ticket.granted_at < too_old:
                self._handles.pop(number).release()


def _details(fields: list[object]) -> tuple[ClassName, bool, PagePart | None]:
    match fields:
        case []:
            return UNCLASSED, False, None
        case [str(name), bool(shown), bool(deferred), int(page), int(calls)] if (
            len(name) <= MAX_NAME_LENGTH and 0 <= calls <= MAX_TICKETS
        ):
            return ClassName(name, shown), deferred, PagePart(page, calls) if calls else None
    raise ProtocolError("an unknown or malformed message")


def _deadline(left: float | None, hard: bool, deferred: bool) -> Deadline:
    if left is None:
        return Deadline(0.0) if deferred else Deadline()
    if not math.isfinite(left):
        raise ProtocolError("a budget is not a finite number")
    return Deadline(left, time.monotonic() + left, hard)
