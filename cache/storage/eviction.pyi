from collections.abc import Sequence

RANGE_COUNT: int
DOUBLING_WEIGHTS: tuple[float, ...]

def deadline_range(deadline: float) -> int: ...

class Queues:
    range_bytes: list[int]
    def set_weights(self, weights: Sequence[float]) -> None: ...
    def oldest_use(self) -> int | None: ...
