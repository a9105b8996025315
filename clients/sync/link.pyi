from socket import socket
from threading import Thread

from microfuge.core.net.memcached.replies import Reply

class Link:
    sock: socket | None
    give_up_at: float
    writers: set[Thread]
    """The threads whose `noreply` writes the server may not have applied yet."""

    def attach(self, sock: socket) -> None: ...
    def close(self) -> None: ...
    def begin(self, give_up_at: float, idle_timeout_s: float) -> None:
        """Start a call, having closed the socket if it is no longer fit for one."""

    def send(self, request: bytes) -> None: ...
    def reply(self) -> Reply: ...
    def read_until(self, end: bytes) -> bytes: ...
