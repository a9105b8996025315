import asyncio
from collections.abc import Callable

from microfuge.core.deadlines import Deadline
from microfuge.core.net.memcached.replies import Reply

class PendingCall:
    future: asyncio.Future[Reply]
    deadline: Deadline | None
    """Set for a pure read, whose line is finished as it is sent. Only that may be resent."""
    on_unheard: Callable[[Reply], None] | None
    """Set for a read that the server may hold back. It gets a reply whose caller has left."""
    expires_at: float
    sent_at: float
    rank: int
    resent: bool

    def __init__(
        self,
        future: asyncio.Future[Reply],
        request: bytes,
        deadline: Deadline | None,
        timeout: float | None,
    ) -> None: ...
    def fail(self, error: BaseException) -> None: ...

class MemcachedConnection(asyncio.Protocol):
    in_flight: dict[int, PendingCall]
    """By serial number, oldest first."""
    heard_at: float
    closed: bool
    turned_away: bool
    """The server was at its limit of connections, and read nothing."""
    on_replies: Callable[[], None]
    on_lost: Callable[[MemcachedConnection, list[PendingCall], str], None]
    """Is given the calls that were in flight, and the cause."""

    def send(self, calls: list[PendingCall]) -> None: ...
    def is_stale(self) -> bool:
        """Whether the server has hung up, and the event loop has yet to notice."""

    def close(self, cause: str = ...) -> None: ...
