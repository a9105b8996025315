from microfuge.cache.storage.table import Table

MAX_TABLES: int

class MemoryPool:
    tables: list[Table | None]
    """By owner. None marks the place of one that was closed."""
    shared: bool
    limit_bytes: int
    used_bytes: int
    mapped_bytes: int
    def __init__(self, limit_bytes: int) -> None: ...
    def resize(self, limit_bytes: int) -> None: ...
