"""A trace in memory, and the line that says how it was understood."""

import dataclasses
import itertools
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

from microfuge.core.traces.vocabulary import Field, Op
from microfuge.core.units import format_duration
from microfuge.core.wording import counted, one_line

MISSING = -1
"""Stands for an empty cell, in a field that may have them."""

_MOST_NAMES_SHOWN = 12
_MOST_CHARACTERS_SHOWN = 40


class TraceOptions(NamedTuple):
    """What a user may say about a trace. Every command takes the same."""

    format: str | None = None
    columns: str | None = None
    """Names in place of a header (`time_ms,key`), or choices among its own (`time_ms=when`)."""
    requests: int | None = None
    """Take only this many, from the start of the file."""


class Needs(NamedTuple):
    """What a command takes from a trace. A column that it does not take cannot stop it."""

    fields: frozenset[Field] = frozenset(Field)
    one_of: tuple[Field, ...] = (Field.KEY, Field.TIME)
    """A trace with none of these is refused."""
    may_be_empty: frozenset[Field] = frozenset({Field.SIZE, Field.DEADLINE, Field.SERVICE})


class LineError(Exception):
    """A fault in a file's content. The reader adds the file's name."""

    def __init__(self, line: int, cause: object) -> None:
        super().__init__(f"line {line}: {cause}")


class Batch(NamedTuple):
    """Some rows of a text file, and the line on which each starts."""

    lines: Sequence[int]
    rows: Sequence[Sequence[str]]


class Table(NamedTuple):
    """A text file, cut into named columns."""

    format: str
    header: list[str]
    batches: Iterator[Batch]
    """None is empty."""
    header_line: int = 0
    """0 if the names are not from a line of the file."""
    delimiter: str = ","
    choices: str = ""
    """What its format says of the columns, in the notation of `--columns`."""
    documented: frozenset[str] = frozenset()
    """The plain names that its format accounts for. Ignoring one needs no warning."""
    has_other_rows: bool = False
    """Its format has rows that are no request, which show by having no known operation."""


class Column(NamedTuple):
    """Where a field is read from."""

    field: Field
    name: str
    positions: tuple[int, ...]
    """Of several, the cells are joined: a disk and an offset, or a date and a time of day."""
    unit: str = ""

    def cells(self, rows: Sequence[Sequence[str]]) -> list[str]:
        """Return its cell in each row."""
        parts = [map(str.strip, map(itemgetter(each), rows)) for each in self.positions]
        if len(parts) == 1:
            return list(parts[0])
        return list(map((":" if self.field is Field.KEY else " ").join, zip(*parts, strict=True)))


class Keys:
    """Keys end to end in one buffer, which takes a fifth of the memory of a list."""

    def __init__(self) -> None:
        self._text = bytearray()
        self._bounds = array("q", [0])

    def extend(self, keys: Sequence[bytes]) -> None:
        """Add keys at the end."""
        bounds = itertools.accumulate(map(len, keys), initial=self._bounds.pop())
        self._bounds.fromlist(list(bounds))
        self._text += b"".join(keys)

    def __getitem__(self, row: int) -> bytes:
        return bytes(self._text[self._bounds[row] : self._bounds[row + 1]])


@dataclass
class Trace:
    """Rows in the file's order, held by column."""

    path: Path
    format: str
    rows: int = 0
    requests: int = 0
    """A row with a count stands for that many."""
    keys: Keys = dataclasses.field(default_factory=Keys)
    values: dict[Field, "array[int]"] = dataclasses.field(default_factory=dict)
    """The other fields that it has: nanoseconds, bytes, counts, and each row's `Op`."""
    used: list[str] = dataclasses.field(default_factory=list)
    ignored: list[str] = dataclasses.field(default_factory=list)
    first_line: int | None = None
    """Where its rows start, if lines other than its header were passed over."""
    is_cut: bool = False
    """The file has more requests than were asked for."""
    warnings: list[str] = dataclasses.field(default_factory=list)

    def extend(self, field: Field, values: list[int]) -> None:
        """Add values to one column."""
        self.values.setdefault(field, array("b" if field is Field.OP else "q")).fromlist(values)

    @property
    def writes(self) -> int:
        """How many of the requests are not reads."""
        if (ops := self.values.get(Field.OP)) is None:
            return 0
        if counts := self.values.get(Field.COUNT):
            return sum(itertools.compress(counts, ops))
        return len(ops) - ops.tobytes().count(Op.READ)

    def describe(self) -> list[str]:
        """Return one line on what was understood, and one for each warning."""
        rows = f"{'the first ' * self.is_cut}{counted(self.rows, 'row')}"
        if self.first_line:
            rows += f" from line {self.first_line}"
        writes, times = self.writes, self.values.get(Field.TIME)
        span = f"over {format_duration((max(times) - min(times)) / 1e9)}" if times else "untimed"
        parts = [
            f"{rows}, {counted(self.requests - writes, 'read')} and {counted(writes, 'write')},"
            f" {span}",
            f"used {', '.join(self.used)}",
            f"ignored {listed(self.ignored) or 'nothing'}",
        ]
        summary = f"{self.path} ({self.format}): {'; '.join(parts)}"
        warnings = (f"warning: {self.path}: {each}" for each in self.warnings)
        return list(map(one_line, [summary, *warnings]))


def shown(text: str) -> str:
    """Make a file's own text safe to print: short, and with no control character."""
    return one_line(text[:_MOST_CHARACTERS_SHOWN])


def listed(names: Sequence[str]) -> str:
    """Join the first few names."""
    more = len(names) - _MOST_NAMES_SHOWN
    return ", ".join(map(shown, names[:_MOST_NAMES_SHOWN])) + f" and {more:,} more" * (more > 0)
