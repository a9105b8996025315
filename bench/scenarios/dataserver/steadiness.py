"""Whether flushes and compactions are steady, by the emulated device's record of them.

A writer's amplification is what LevelDB wrote in the background for each byte that it put. That
jumps at each compaction, so it is only ever taken from the end of one to the end of another.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from microfuge.bench.scenarios.dataserver.measurement import Reading
from microfuge.dataserver.policy.demand import UNIT_BYTES

LEAST_COMPACTIONS = 5
"""One to start from, and two in each of the spans that are compared."""
STEADY_DRIFT = 0.1


class _Mark(NamedTuple):
    put_bytes: float
    written_bytes: float


class Steadiness(NamedTuple):
    """Of the writer that is furthest from steady."""

    compactions: int
    drift: float | None
    """By what part its amplification changed between two spans. None for too few compactions."""

    @property
    def steady(self) -> bool:
        return self.drift is not None and self.drift <= STEADY_DRIFT

    def __str__(self) -> str:
        if self.drift is None:
            return f"No: {self.compactions} compactions"
        return f"{'Yes' if self.steady else 'No'}: {self.drift:.0%} drift"


def steadiness(readings: Sequence[Reading], writers: Iterable[str]) -> Steadiness:
    """Compare the first half of each writer's compactions in these readings with the second."""
    marks = [_marks(readings, name) for name in writers]
    compactions = min(map(len, marks))
    if compactions < LEAST_COMPACTIONS:
        return Steadiness(compactions, None)
    return Steadiness(compactions, max(map(_drift, marks)))


def _marks(readings: Sequence[Reading], name: str) -> list[_Mark]:
    marks, before = [], readings[0].use[name]["compactions"]
    for reading in readings:
        use = reading.use[name]
        if use["compactions"] > before:
            before, put_bytes = use["compactions"], reading.done[name].puts * UNIT_BYTES
            marks.append(_Mark(put_bytes, use["background_written_bytes"]))
    return marks


def _drift(marks: Sequence[_Mark]) -> float:
    middle = marks[len(marks) // 2]
    early, late = _amplification(marks[0], middle), _amplification(middle, marks[-1])
    return 1 - min(early, late) / max(early, late)


def _amplification(first: _Mark, last: _Mark) -> float:
    return (last.written_bytes - first.written_bytes) / max(last.put_bytes - first.put_bytes, 1)
