from collections.abc import Callable

from microfuge.clients.sync.link import Link
from microfuge.clients.sync.runtimes import Runtime

class Pool:
    runtime: Runtime
    """As of the last `take`."""

    def __init__(
        self,
        max_size: float,
        idle_timeout_s: float,
        new_lock: Callable[[], object],
        socket_module: object,
    ) -> None: ...
    def take(self, timeout_s: float | None) -> Link:
        """Return a link, which may need opening. The timeout covers the wait and the call."""

    def give_back(self, link: Link) -> None: ...
    def close(self) -> None:
        """Close the idle links now, and the others as their calls end."""
