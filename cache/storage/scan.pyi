from microfuge.cache.storage.table import Table

class Scan:
    def step(self, now: float) -> bool: ...

class DropPrefix(Scan):
    def __init__(self, table: Table, prefix: bytes) -> None: ...

class EndEarly(Scan):
    def __init__(self, table: Table, earliest: float, latest: float) -> None: ...
