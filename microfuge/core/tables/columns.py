"""What a table's columns may be called, and how cells are read. Each parser raises `ValueError`."""

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from microfuge.core.units import parse_duration, parse_size

SECONDS = {"ns": 1e-9, "us": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1.0, "sec": 1.0, "seconds": 1.0}
BYTES = {"b": 1.0, "bytes": 1.0, "kb": 1024.0, "mb": 1024.0**2}
NUMBER = re.compile(r"\+?[0-9]{1,20}([.,][0-9]{1,20})?([eE][-+]?[0-9]{1,2})?")
GROUPED = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
"""A number whose mark could be a decimal one, or one for thousands."""
DATE = re.compile(r"[0-9]{1,4}([-/.])[0-9]{1,2}\1")


class Column(NamedTuple):
    name: str
    field: str
    rank: int
    unit: float | None


class Vocabulary(NamedTuple):
    names: Mapping[str, Sequence[str]]
    """For each field. Where a header has several of these names, the earlier wins."""
    units: Mapping[str, Mapping[str, float]]
    required: str
    """The field by which a header is known."""

    def column_named(self, name: str) -> Column | None:
        """Recognise `key`, `Time (ms)`, `deadlineMs`, `value_size` and the like."""
        plain = re.sub(r"[\s_()\[\]-]", "", name.casefold())
        for field, names in self.names.items():
            units = self.units.get(field, {})
            for rank, known in enumerate(names):
                unit = plain.removeprefix(known)
                if plain.startswith(known) and (not unit or unit in units):
                    return Column(name, field, rank, units.get(unit))
        return None

    def is_header(self, cells: Sequence[str]) -> bool:
        columns = map(self.column_named, cells)
        return any(column and column.field == self.required for column in columns)

    def choose(self, header: Sequence[str]) -> dict[int, Column]:
        """Return the column to use for each field that the header has, by its position."""
        best: dict[str, tuple[int, Column]] = {}
        for index, name in enumerate(header):
            if column := self.column_named(name):
                _, rival = best.setdefault(column.field, (index, column))
                if rival is not column and rival.rank == column.rank:
                    raise ValueError(f"both {rival.name!r} and {name!r} could be the same column")
                if column.rank < rival.rank:
                    best[column.field] = (index, column)
        if self.required not in best:
            raise ValueError(f"no column is named `{self.names[self.required][0]}`")
        return dict(best.values())


def ambiguous(cell: str) -> ValueError:
    return ValueError(f"{cell!r} is ambiguous; write 1500 or 1.5, with no thousands mark")


def without_unit(cell: str) -> ValueError:
    return ValueError(f"{cell!r} has no unit; end the column's name with _s, _ms, _us or _ns")


def parse_bytes(cell: str, unit: float | None) -> int:
    number = _number(cell, whole=unit in (None, 1))
    return parse_size(cell) if number is None else round(number * (unit or 1))


def parse_seconds(cell: str, unit: float | None) -> float:
    number = _number(cell)
    if number is None:
        return parse_duration(cell)
    if unit is None:
        raise without_unit(cell)
    return number * unit


def parse_moment(cell: str) -> datetime:
    """Read an ISO time. With no zone it is UTC."""
    try:
        moment = datetime.fromisoformat(cell.upper())
    except ValueError:
        raise ValueError(f"{cell[:40]!r} is not a time such as 2025-01-31T12:00:00.250") from None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def _number(cell: str, *, whole: bool = False) -> float | None:
    if GROUPED.fullmatch(cell) and (whole or "," in cell):
        raise ambiguous(cell)
    return float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else None
