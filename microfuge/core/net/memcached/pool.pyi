from asyncio import Future
from collections.abc import Awaitable, Callable

from microfuge.core.deadlines import Deadline
from microfuge.core.net.memcached.connection import MemcachedConnection
from microfuge.core.net.memcached.replies import Reply

class ConnectionPool:
    def __init__(
        self, dial: Callable[[], Awaitable[MemcachedConnection]], max_connections: int
    ) -> None: ...
    def submit(
        self,
        request: bytes,
        deadline: Deadline | None,
        timeout: float | None,
        on_unheard: Callable[[Reply], None] | None = None,
    ) -> Future[Reply]: ...
    def close(self) -> None:
        """Let go of the connections, once the calls under way have ended."""
