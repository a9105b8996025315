from socket import socket

from microfuge.core.net.memcached.replies import Reply

class Link:
    sock: socket | None
    give_up_at: float
    writers: set[object]
    """The callers whose `noreply` writes the server may not have applied yet."""
    wrote: bool
    """The present caller is one of them."""
    has_meta: bool
    """The server on this connection is known to have the meta commands."""
    classic_until: float
    """Until then it is taken to lack them, on later connections too."""

    def attach(self, sock: socket) -> None: ...
    def close(self) -> None: ...
    def begin(self, give_up_at: float, idle_timeout_s: float) -> None:
        """Start a call, having closed the socket if it is no longer fit for one."""

    def send(self, request: bytes) -> None: ...
    def reply(self) -> Reply: ...
    def read_until(self, end: bytes) -> bytes: ...
