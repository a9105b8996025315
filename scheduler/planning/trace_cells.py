"""What an arrival trace's columns may be called, and how their cells are read.

Times become whole nanoseconds, so that a trace gives the very same plan in any notation.
"""

import functools
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from microfuge.core.tables.columns import (
    BYTES,
    DATE,
    GROUPED,
    NUMBER,
    SECONDS,
    Column,
    Vocabulary,
    ambiguous,
    parse_bytes,
    parse_moment,
    without_unit,
)
from microfuge.core.units import parse_duration

MAX_NANOSECONDS = 1 << 62
MAX_REQUEST_BYTES = 1 << 40
NEVER_SERVED = -1

VOCABULARY = Vocabulary(
    names={
        "time": ["time", "timestamp", "datetime", "ts", "arrival", "arrivaltime"],
        "size": ["bytes", "size", "valuesize", "requestsize", "length"],
        "write": ["kind", "op", "operation", "command", "cmd", "method", "type", "rw"],
        "service": ["service", "servicetime"],
    },
    units={"time": SECONDS, "size": BYTES, "service": SECONDS},
    required="time",
)
IS_WRITE = {
    **dict.fromkeys(("read", "r", "get", "gets", "mg", "diskread"), False),
    **dict.fromkeys(("write", "w", "set", "ms", "put", "post", "diskwrite"), True),
    **dict.fromkeys(("update", "insert", "add", "replace", "cas", "delete", "del", "md"), True),
}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FINER_THAN_MICROSECONDS = re.compile(r":[0-9]{2}[.,][0-9]{6}([0-9]{1,3})")

Parser = Callable[[str, int], int]
"""Takes a cell and its line's number."""


def parser_for(column: Column, delimiter: str) -> Parser:
    if column.field in ("time", "service"):
        return Times(column, delimiter)
    parse = _is_write if column.field == "write" else functools.partial(_size, unit=column.unit)
    remembering = functools.lru_cache(4096)(parse)
    return lambda cell, _: remembering(cell)


class Times:
    """Reads one column. Whether `1,500` is 1.5 or 1500 may show only in its other cells."""

    def __init__(self, column: Column, delimiter: str) -> None:
        self._is_service = column.field == "service"
        self._scale = round(column.unit * 1e9) if column.unit else 0
        # Semicolons come between cells where the comma is the decimal mark.
        self._suspect_mark = "." if delimiter == ";" else ","
        self._suspect: tuple[int, str] | None = None
        self._mark = ""
        self._mark_is_decimal = False
        self._dates: bool | None = None

    def __call__(self, cell: str, line: int) -> int:
        if cell.isdecimal() and self._scale and self._dates is False and len(cell) < 20:
            nanoseconds = int(cell) * self._scale
        elif not cell and self._is_service:
            return NEVER_SERVED
        else:
            nanoseconds = self._parse(cell, line)
        if not -MAX_NANOSECONDS < nanoseconds < MAX_NANOSECONDS:
            raise ValueError(f"{cell!r} is out of range; is the column's unit right?")
        return nanoseconds

    def doubt(self) -> tuple[int, ValueError] | None:
        """After the last cell, return the first line whose meaning is still open."""
        if self._suspect is None or self._mark_is_decimal:
            return None
        return self._suspect[0], ambiguous(self._suspect[1])

    def _parse(self, cell: str, line: int) -> int:
        is_date = not self._is_service and bool(DATE.match(cell)) and not NUMBER.fullmatch(cell)
        if self._dates is None:
            self._dates = is_date
        if is_date != self._dates:
            raise ValueError(f"{cell[:40]!r} is not the same kind of time as those before it")
        if is_date:
            finer = _FINER_THAN_MICROSECONDS.search(cell)
            microseconds = (parse_moment(cell) - _EPOCH) // timedelta(microseconds=1)
            return microseconds * 1000 + (int(finer[1].ljust(3, "0")) if finer else 0)
        if not NUMBER.fullmatch(cell):
            try:
                return round(parse_duration(cell) * 1e9)
            except ValueError:
                examples = "1.5ms" if self._is_service else "1.5ms or 2025-01-31T12:00:00.250"
                raise ValueError(
                    f"{cell[:40]!r} is not a number or a time such as {examples}"
                ) from None
        if not self._scale:
            raise without_unit(cell)
        self._note_mark(cell, line)
        return round(Decimal(cell.replace(",", ".")) * self._scale)

    def _note_mark(self, cell: str, line: int) -> None:
        if not (mark := "," if "," in cell else "." if "." in cell else ""):
            return
        if self._mark not in ("", mark):
            raise ValueError(f"{cell!r} has {mark!r} where earlier lines have {self._mark!r}")
        self._mark = mark
        if mark == self._suspect_mark and GROUPED.fullmatch(cell):
            self._suspect = self._suspect or (line, cell)
        else:
            self._mark_is_decimal = True


def _size(cell: str, unit: float | None) -> int:
    if re.fullmatch("0[xX][0-9a-fA-F]{1,16}", cell):
        size = round(int(cell, 16) * (unit or 1))
    else:
        size = parse_bytes(cell, unit)
    if size > MAX_REQUEST_BYTES:
        raise ValueError(f"{cell!r} is above 1TB")
    return size


def _is_write(cell: str) -> bool:
    if cell.lower() not in IS_WRITE:
        raise ValueError(f"{cell[:40]!r} is neither read nor write")
    return IS_WRITE[cell.lower()]
