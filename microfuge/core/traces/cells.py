"""Converts a column's cells to whole numbers, a batch at a time.

Times become whole nanoseconds, so that a trace gives the very same result in any notation.
"""

import re
import shlex
from abc import ABC, abstractmethod
from collections.abc import Sequence
from decimal import Decimal

from microfuge.core.traces.dates import is_date, parse_date, parse_iso_dates
from microfuge.core.traces.model import MISSING, Column, LineError, shown
from microfuge.core.traces.vocabulary import BYTES, NANOSECONDS, Field, op_of
from microfuge.core.units import parse_duration, parse_size

MAX_NANOSECONDS = 1 << 62
MAX_DEADLINE_NANOSECONDS = 86_400 * 10**9
MAX_REQUEST_BYTES = 1 << 40
MAX_COUNT = 10**9

NUMBER = re.compile(r"\+?[0-9]{1,20}([.,][0-9]{1,20})?([eE][-+]?[0-9]{1,2})?")
# A number whose mark could be a decimal one, or one for thousands.
_GROUPED = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_HEXADECIMAL = re.compile("0[xX][0-9a-fA-F]{1,16}")
_QUANTITY = re.compile(r"[-+]?[.,]?[0-9][0-9.,]*([eE][-+]?[0-9]+)? ?(?i:[nuμµm]?s|[kmg]?i?b)?")
# Windows counts its ticks from 1601, which is too far back for nanoseconds in 64 bits.
_TICKS_BEFORE_1970 = 116_444_736 * 10**9


def is_quantity(cell: str) -> bool:
    """Say whether a cell is a number or a date, as opposed to a name such as `2xx`."""
    return bool(_QUANTITY.fullmatch(cell) or _HEXADECIMAL.fullmatch(cell)) or is_date(cell)


class Cells(ABC):
    """Reads one column."""

    least = 0
    most = MAX_NANOSECONDS
    out_of_range = "is out of range; is the column's unit right?"

    def __init__(self, column: Column, delimiter: str, may_be_empty: bool) -> None:
        self._field = column.field
        self._name = shown(column.name)
        self._unit = column.unit
        self._may_be_empty = may_be_empty
        # Semicolons come between cells where the comma is the decimal mark.
        self._suspect_mark = "." if delimiter == ";" else ","
        self._suspect: str | None = None
        self._suspect_line = 0
        self._mark = ""
        self._mark_is_decimal = False

    def read(self, cells: Sequence[str], lines: Sequence[int]) -> list[int]:
        """Return each cell's value, or raise `LineError` for the first that has none."""
        values = self._all_at_once(cells)
        if values and self.least <= min(values) and max(values) <= self.most:
            return values
        known = {}
        for cell in dict.fromkeys(cells):
            try:
                known[cell] = self.value_of(cell)
            except ValueError as error:
                raise LineError(lines[cells.index(cell)], f"{self._name}: {error}") from None
        if self._suspect and not self._suspect_line:
            self._suspect_line = lines[cells.index(self._suspect)]
        return list(map(known.__getitem__, cells))

    def value_of(self, cell: str) -> int:
        """Read one cell, or raise `ValueError`."""
        if not cell:
            if self._may_be_empty:
                return MISSING
            raise ValueError("is empty")
        if (value := self._parse(cell)) is None:
            return MISSING
        if not self.least <= value <= self.most:
            raise ValueError(f"{cell[:40]!r} {self.out_of_range}")
        return value

    def finish(self) -> None:
        """Whether `1,500` is 1.5 or 1500 shows only in other cells. Refuse it if none did."""
        if self._suspect and not self._mark_is_decimal:
            raise LineError(self._suspect_line, f"{self._name}: {_ambiguous(self._suspect)}")

    @abstractmethod
    def _parse(self, cell: str) -> int | None: ...

    def _all_at_once(self, cells: Sequence[str]) -> list[int] | None:
        """A faster way for the usual notations. It may decline."""
        return None

    def _scaled(self, cell: str, scale: int) -> int:
        """Read a `NUMBER`, and note what it shows about the column's decimal mark."""
        if mark := "," if "," in cell else "." if "." in cell else "":
            if self._mark not in ("", mark):
                raise ValueError(f"{cell!r} has {mark!r} where earlier lines have {self._mark!r}")
            self._mark = mark
            if mark == self._suspect_mark and _GROUPED.fullmatch(cell):
                self._suspect = self._suspect or cell
            else:
                self._mark_is_decimal = True
        return round(Decimal(cell.replace(",", ".")) * scale)

    def _all_scaled(self, cells: Sequence[str], scale: int) -> list[int] | None:
        """Read plain digits, with a point only if earlier cells have shown it to be decimal."""
        text = "\n".join(cells) + "\n"
        if text.count("\n") != len(cells) or not _lines_of(r"(?:\.[0-9]{1,20}+)?+").fullmatch(text):
            return None
        if "." in text:
            if not (self._mark == "." and self._mark_is_decimal and scale > 1):
                return None
            places = len(cells[0].partition(".")[2])
            if scale % 10**places or not _lines_of(rf"\.[0-9]{{{places}}}").fullmatch(text):
                return [round(number * scale) for number in map(Decimal, cells)]
            # With as many places in each, they are whole numbers of a smaller unit.
            cells, scale = text.replace(".", "").split(), scale // 10**places
        numbers = list(map(int, cells))
        return numbers if scale == 1 else [number * scale for number in numbers]


class _Ops(Cells):
    def _parse(self, cell: str) -> int:
        if (op := op_of(cell)) is None:
            raise ValueError(f"{cell[:40]!r} is neither a read nor a write, such as get or set")
        return op


class _Counts(Cells):
    most = MAX_COUNT
    out_of_range = f"is above {MAX_COUNT:,}"

    def _parse(self, cell: str) -> int:
        if _GROUPED.fullmatch(cell):
            raise ValueError(_ambiguous(cell))
        if not (whole := re.fullmatch(r"\+?([0-9]{1,20})([.,]0+)?", cell)):
            raise ValueError(f"{cell[:40]!r} is not a whole number")
        return int(whole[1])


class _Sizes(Cells):
    most = MAX_REQUEST_BYTES
    out_of_range = "is above 1TB"

    def _all_at_once(self, cells: Sequence[str]) -> list[int] | None:
        return self._all_scaled(cells, BYTES.get(self._unit, 1))

    def _parse(self, cell: str) -> int:
        scale = BYTES.get(self._unit, 1)
        if cell == "-":  # Apache's word for no bytes.
            return 0
        if _HEXADECIMAL.fullmatch(cell):
            return int(cell, 16) * scale
        if scale == 1 and _GROUPED.fullmatch(cell):
            raise ValueError(_ambiguous(cell))
        return self._scaled(cell, scale) if NUMBER.fullmatch(cell) else parse_size(cell[:40])


class _Durations(Cells):
    examples = "1.5ms"

    def _all_at_once(self, cells: Sequence[str]) -> list[int] | None:
        return self._all_scaled(cells, NANOSECONDS[self._unit]) if self._unit else None

    def _parse(self, cell: str) -> int | None:
        if cell == "-" and self._may_be_empty:
            return None
        if not NUMBER.fullmatch(cell):
            try:
                return round(parse_duration(cell) * 1e9)
            except ValueError:
                cause = f"is not a number or a time such as {self.examples}"
                raise ValueError(f"{cell[:40]!r} {cause}") from None
        if not self._unit:
            name = f"{self._field}_ms={self._name}"
            raise ValueError(
                f"{cell!r} has no unit; end the column's name with _s, _ms, _us or _ns,"
                f" or give one as in --columns {shlex.quote(name)}"
            )
        return self._scaled(cell, NANOSECONDS[self._unit])


class _Deadlines(_Durations):
    least, most = 1, MAX_DEADLINE_NANOSECONDS
    out_of_range = "is not above 0 and within a day"


class _Times(_Durations):
    least = -MAX_NANOSECONDS
    examples = "1.5ms or 2025-01-31T12:00:00.250"
    _dates: bool | None = None

    def _all_at_once(self, cells: Sequence[str]) -> list[int] | None:
        if self._dates is None:
            return None
        if self._dates:
            return parse_iso_dates(cells)
        values = super()._all_at_once(cells)
        return list(map(_since_1970, values)) if values and self._unit == "ticks" else values

    def _parse(self, cell: str) -> int | None:
        if self._dates is None:
            self._dates = is_date(cell)
        if is_date(cell) != self._dates:
            raise ValueError(f"{cell[:40]!r} is not the same kind of time as those before it")
        value = parse_date(cell) if self._dates else super()._parse(cell)
        return _since_1970(value) if value and self._unit == "ticks" and not self._dates else value


def _lines_of(fraction: str) -> re.Pattern[str]:
    return re.compile(rf"(?:[0-9]{{1,20}}+{fraction}\n)*+")


def _since_1970(nanoseconds: int) -> int:
    before = _TICKS_BEFORE_1970 * NANOSECONDS["ticks"]
    return nanoseconds - before if nanoseconds >= before else nanoseconds


def _ambiguous(cell: str) -> str:
    return f"{cell!r} is ambiguous; write 1500 or 1.5, with no thousands mark"


CELLS: dict[Field, type[Cells]] = {
    Field.TIME: _Times,
    Field.OP: _Ops,
    Field.SIZE: _Sizes,
    Field.COUNT: _Counts,
    Field.DEADLINE: _Deadlines,
    Field.SERVICE: _Durations,
}
