from collections.abc import Callable, Mapping
from typing import Any

from microfuge.cache.server.gate import Gate
from microfuge.cache.storage.table import Table

PROTOCOL_VERSION: str

class Service:
    table: Table
    backend: object
    gate: Gate | None
    open_loaders: Callable[[], object] | None
    loads: dict[bytes, Any]
    counters: dict[str, int]
    range_hits: list[int]
    range_misses: list[int]
    max_value_bytes: int
    flush_allowed: bool
    dump_allowed: bool
    def __init__(
        self,
        table: Table,
        max_value_bytes: int,
        stats: Callable[[Service, bytes], bytes | None],
        backend: object = None,
    ) -> None: ...
    def set_deadlines(self, deadlines: Mapping[bytes, float]) -> None: ...
    def reset_counters(self) -> None: ...
    def lease(self, key: bytes, now: float, seconds: float, on_stale: bool) -> int: ...
    def end_lease(self, key: bytes, now: float, cas: int) -> None: ...
    def leased_until(self, key: bytes, now: float) -> float: ...
