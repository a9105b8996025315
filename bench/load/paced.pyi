from collections import Counter
from collections.abc import Sequence
from socket import socket

class Stream:
    offered: int
    on_time: int
    values: int
    """Replies with a value, whenever they came, and in the warm-up too."""
    errors: Counter[str]
    def __init__(
        self,
        sockets: Sequence[socket],
        request: bytes,
        reply: bytes,
        keys: range,
        rate: float,
        deadline: float,
    ) -> None: ...
    def lag(self, quantile: float) -> float: ...

def offer(streams: list[Stream], warm_up: float, seconds: float) -> None: ...
