"""Decides which column holds which field, and says where it could be wrong.

The user's choices come first, then the format's, then the columns' names. The first rows settle
what names alone cannot: whether `type` holds operations, or which of two times is the arrival.
"""

import contextlib
import itertools
import re
import shlex
from collections.abc import Callable, Iterator, Sequence

from microfuge.core.traces.cells import CELLS, NUMBER
from microfuge.core.traces.dates import is_date
from microfuge.core.traces.model import Column, Needs, Table, listed, shown
from microfuge.core.traces.vocabulary import Field, Meaning, meaning_of, op_of, plain

SAMPLE_ROWS = 256

# Arrivals are logged nearly in order, while durations rise only half of the time.
_RISING_SHARE = 0.75
# Two clocks for the same arrivals may differ by their rounding, which is at worst to the second.
_CLOCKS_AGREE_NANOSECONDS = 10**9
# Each unit's readings from 2001 to 2049, which are too far apart to be confused.
_EPOCH_RANGES = {
    "s": (1e9, 2.5e9),
    "ms": (1e12, 2.5e12),
    "us": (1e15, 2.5e15),
    "ns": (1e18, 2.5e18),
    "ticks": (1.26e17, 1.42e17),
}
# Words in an ignored column's name that hint at a field, and what to call the field.
_HINTS = {
    Field.TIME: ("a time", r"time|timestamp|date|datetime|ts|when|at|epoch|unix|clock|m?secs?"),
    Field.OP: ("an operation", r"op|operation|cmd|command|method|verb|action|rw|read|write"),
    Field.COUNT: ("a count", r"count|cnt|n|num|repeats?|hits|requests|ops|freq|frequency|weight"),
    Field.SIZE: ("a size", r"size|bytes|len|length"),
    Field.DEADLINE: ("a deadline", r"deadline"),
}
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_TIME_OF_DAY = re.compile(r"[0-9]{1,2}:[0-9]{2}")


def parse_columns(text: str | None) -> tuple[list[str], list[str]]:
    """Split `--columns` into names in place of a header, and choices such as `key=url`."""
    items = [item.strip() for item in text.split(",")] if text else []
    names, choices = [x for x in items if "=" not in x], [x for x in items if "=" in x]
    if "count" in map(plain, names):  # In a header it could count anything, but here it was chosen.
        choices.insert(0, "count=count")
    return names if any(names) else [], choices


class ColumnChooser:
    """Its methods raise `ValueError` where the user must choose."""

    def __init__(
        self, table: Table, rows: Sequence[Sequence[str]], needs: Needs, warn: Callable[[str], None]
    ) -> None:
        self._table = table
        self._needs = needs
        self._warn = warn
        self.names = [name or str(n) for n, name in enumerate(table.header, start=1)]
        self._meanings = list(map(meaning_of, table.header))
        padding = [""] * len(table.header)
        self._rows = [[*row, *padding[len(row) :]] for row in rows[:SAMPLE_ROWS]]
        self._chosen: dict[Field, Column | None] = {}
        self._explained: set[int] = set()

    def choose(self, choices: Sequence[str]) -> list[Column]:
        """Return a column for each field that is needed and that the table has."""
        for choice in filter(None, self._table.choices.split(",")):
            self._take(choice, by_user=False)
        settled = {self._take(choice, by_user=True) for choice in choices}
        for field in Field:
            if field in self._needs.fields and field not in self._chosen:
                self._chosen[field] = self._best(field)
        if (time := self._chosen.get(Field.TIME)) and Field.TIME in self._needs.fields:
            self._chosen[Field.TIME] = self._with_unit(time)
        if not any(self._chosen.get(field) for field in self._needs.one_of):
            field = self._needs.one_of[0]
            raise ValueError(
                f"no column is named `{field}`; choose one of {listed(self.names)}"
                f" with --columns {field}=NAME"
            )
        for field in _HINTS:
            if field in self._needs.fields and field not in settled:
                self._warn_of_ignored(field)
        wanted = (self._chosen[field] for field in Field if field in self._needs.fields)
        return [column for column in wanted if column]

    def _take(self, choice: str, *, by_user: bool) -> Field:
        """Follow `time_ms=when` or `key=host+path`. With nothing after `=`, no column is used."""
        target, _, sources = (part.strip() for part in choice.partition("="))
        meaning = meaning_of("op_count" if plain(target) == "count" else target)
        if meaning is None:
            raise ValueError(f"--columns: {target[:40]!r} is not one of {', '.join(Field)}")
        known, positions = list(map(plain, self.names)), []
        for source in sources.split("+") if sources else ():
            if plain(source) in known:
                positions.append(known.index(plain(source)))
            elif source in map(str, range(1, len(known) + 1)):
                positions.append(int(source) - 1)
            elif by_user:
                raise ValueError(f"--columns: {source[:40]!r} is not one of {listed(self.names)}")
        if positions:
            own = self._meanings[positions[0]]
            unit = meaning.unit or (own.unit if own and own.field is meaning.field else "")
            self._chosen[meaning.field] = self._column(meaning.field, *positions, unit=unit)
        elif by_user:
            self._chosen[meaning.field] = None
        return meaning.field

    def _best(self, field: Field) -> Column | None:
        named = [(x, at) for at, x in self._free() if x and x.field is field]
        named.sort(key=lambda each: each[0].rank)
        ranked = [(x, self._column(field, at, unit=x.unit)) for x, at in named]
        ranked = [(x, column) for x, column in ranked if x.sure or self._fits(column)]
        for (one, first), (other, second) in itertools.pairwise(ranked[:2]):
            if one.rank == other.rank and one.sure and other.sure:
                raise self._undecided(first, second)
        columns = [column for _, column in ranked]
        if field is Field.TIME:
            columns = self._arrivals_first([self._with_date(each) for each in columns])
        if field is Field.OP and not columns:
            return self._unnamed_ops()
        for other_column in columns[1:]:
            self._explained.update(other_column.positions)
            if self._cells(other_column) != self._cells(columns[0]):
                self._warn(
                    f"the {field} is taken from {shown(columns[0].name)}, and could be"
                    f" {shown(other_column.name)}; choose with {self._advice(other_column)}"
                )
        return columns[0] if columns else None

    def _unnamed_ops(self) -> Column | None:
        """Find reads and writes under any name, or every request would be a read."""
        for at, meaning in self._free():
            column = self._column(Field.OP, at)
            if not (meaning and meaning.field is Field.KEY) and self._fits(column):
                self._warn(
                    f"{shown(column.name)} is taken for the op, since it holds reads and writes;"
                    " if it is not, give --columns op="
                )
                return column
        return None

    def _arrivals_first(self, columns: list[Column]) -> list[Column]:
        """Tell an arrival from a duration that is also called a time."""
        times = {column: self._values(column) for column in columns}
        rising = [column for column in columns if _rises(times[column])]
        rivals = [column for column in rising or columns if times[column]]
        spans = [max(times[column]) - min(times[column]) for column in rivals]
        for rival, span in zip(rivals[1:], spans[1:], strict=True):
            if abs(span - spans[0]) > _CLOCKS_AGREE_NANOSECONDS:
                raise self._undecided(rivals[0], rival)
        if len(columns) == 1 and not rising and len(set(times[columns[0]])) > SAMPLE_ROWS // 16:
            self._warn(
                f"{shown(columns[0].name)} is taken for the arrival, though it is far from in"
                " order; if it is a duration, give --columns time=NAME, or time= for none"
            )
        return sorted(columns, key=lambda column: column not in rising)

    def _with_date(self, time: Column) -> Column:
        """A time of day goes with the column `date`."""
        known = list(map(plain, self.names))
        if "date" in known and _mostly(self._cells(time), _TIME_OF_DAY.match):
            return self._column(Field.TIME, known.index("date"), *time.positions)
        return time

    def _with_unit(self, time: Column) -> Column:
        if time.unit or not (unit := _epoch_unit(self._cells(time))):
            return time
        self._warn(
            f"{shown(time.name)} has no unit, and is read in {unit}, which makes it a recent date;"
            f" to say so or give another, use {self._advice(time._replace(unit=unit))}"
        )
        return time._replace(unit=unit)

    def _warn_of_ignored(self, field: Field) -> None:
        for at, meaning in self._free():
            column = self._column(field, at)
            known = at in self._explained or plain(column.name) in self._table.documented
            if known or (meaning and meaning.field is not field) or not self._hints_at(column):
                continue
            self._explained.add(at)
            if field is Field.TIME and not _mostly(self._cells(column), is_date):
                column = column._replace(unit=_epoch_unit(self._cells(column)) or "ms")
            self._warn(
                f"{shown(column.name)} is ignored, and looks like {_HINTS[field][0]};"
                f" use it with {self._advice(column)}, or say that it is none with"
                f" {self._advice(self._chosen[field] or column._replace(positions=(), unit=''))}"
            )

    def _hints_at(self, column: Column) -> bool:
        field, cells = column.field, self._cells(column)
        chosen = self._chosen[field]
        if not cells or (chosen and self._cells(chosen) == cells):
            return False
        words = map(str.lower, _WORD.findall(column.name))
        by_name = meaning_of(column.name) or any(re.fullmatch(_HINTS[field][1], x) for x in words)
        if field is Field.OP:
            has_ops = any(op_of(cell) is not None for cell in cells)
            return (
                _mostly(cells, lambda x: op_of(x) is not None)
                if chosen
                else bool(by_name or has_ops)
            )
        if field is Field.TIME:
            if _mostly(cells, is_date):
                return True
            rises = _rises(self._values(column._replace(unit="ns")))
            return bool(by_name and (rises or not chosen)) or (rises and bool(_epoch_unit(cells)))
        return bool(by_name) and not chosen and _mostly(cells, lambda cell: cell[0].isdigit())

    def _fits(self, column: Column) -> bool:
        """Say whether most of the first cells can be read as this field."""
        cells = self._cells(column)
        if column.field is Field.KEY:
            return True
        if column.field is Field.SERVICE:  # It may be empty for long, or lack its unit.
            return not cells or _mostly(cells, lambda cell: not cell[0].isalpha())
        return 2 * len(self._values(column)) > len(cells)

    def _values(self, column: Column) -> list[int]:
        """Return those of the first cells that can be read."""
        cells, values = self._cells(column), []
        if column.field is Field.TIME:
            column = column._replace(unit=column.unit or _epoch_unit(cells))
        reader = CELLS[column.field](column, self._table.delimiter, False)
        for cell in cells:
            with contextlib.suppress(ValueError):
                values.append(reader.value_of(cell))
        return values

    def _cells(self, column: Column) -> list[str]:
        return list(filter(None, column.cells(self._rows)))

    def _column(self, field: Field, *positions: int, unit: str = "") -> Column:
        return Column(field, "+".join(self.names[at] for at in positions), positions, unit)

    def _free(self) -> Iterator[tuple[int, Meaning | None]]:
        """Yield the columns that no field has taken."""
        taken = {at for column in self._chosen.values() if column for at in column.positions}
        return (each for each in enumerate(self._meanings) if each[0] not in taken)

    def _undecided(self, first: Column, second: Column) -> ValueError:
        return ValueError(
            f"both {shown(first.name)} and {shown(second.name)} could be the {first.field};"
            f" choose with {self._advice(first)} or {self._advice(second)}"
        )

    def _advice(self, column: Column) -> str:
        """Return the flag that chooses this column. One with an awkward name goes by its number."""
        known = list(map(plain, self.names))
        sources = (
            self.names[at]
            if known.count(known[at]) == 1
            and re.fullmatch(r"[^,+=]{1,40}", self.names[at])
            and self.names[at].isprintable()
            else str(at + 1)
            for at in column.positions
        )
        target = f"{column.field}_{column.unit}".rstrip("_")
        return f"--columns {shlex.quote(target + '=' + '+'.join(sources))}"


def _mostly(cells: Sequence[str], test: Callable[[str], object]) -> bool:
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


def _rises(values: Sequence[int]) -> bool:
    """A clock may stand still for many rows, so only the steps where it moves are counted."""
    steps = [after > before for before, after in itertools.pairwise(values) if after != before]
    return bool(steps) and sum(steps) >= _RISING_SHARE * len(steps)


def _epoch_unit(cells: Sequence[str]) -> str:
    """Return the unit in which all of these numbers are recent dates, if there is one."""
    if not (cells and all(map(NUMBER.fullmatch, cells))):
        return ""
    numbers = [float(cell.replace(",", ".")) for cell in cells]
    least, most = min(numbers), max(numbers)
    return next((x for x, (low, high) in _EPOCH_RANGES.items() if low <= least <= most < high), "")
