from microfuge.cache.protocol.request import Op, Status

class Call:
    op: Op
    key: bytes
    value: bytes
    cas: int | None
    deadline: float
    hard: bool
    quiet: bool
    received_at: float
    batch: int
    def decide(
        self, value: bytes | None, flags: int = 0, cas: int = 0, expires_at: float = ...
    ) -> tuple[Status, bytes, int, float]: ...
    def finish(
        self,
        status: Status,
        value: bytes = b"",
        flags: int = 0,
        cas: int = 0,
        expires_at: float = ...,
    ) -> None: ...
