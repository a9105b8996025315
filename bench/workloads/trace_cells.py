"""What a text trace's columns may be called, and how their cells are read."""

from collections.abc import Callable
from typing import Any

from microfuge.bench.workloads.operation import Kind
from microfuge.core.tables.columns import (
    BYTES,
    DATE,
    SECONDS,
    Column,
    Vocabulary,
    parse_bytes,
    parse_moment,
    parse_seconds,
)

# The fields are those of `Operation`.
VOCABULARY = Vocabulary(
    names={
        "key": ["key", "cachekey", "objectid", "objid", "object", "url", "path", "id"],
        "kind": ["op", "operation", "command", "cmd", "method"],
        "size": ["valuesize", "size", "objsize", "objectsize", "bytes"],
        "at": ["time", "timestamp", "datetime", "ts", "arrival"],
        "deadline": ["deadline"],
    },
    units={"size": BYTES, "at": SECONDS, "deadline": SECONDS},
    required="key",
)
_KINDS = {
    **dict.fromkeys(("get", "gets", "mg", "read", "r"), Kind.READ),
    **dict.fromkeys(("set", "ms", "put", "write", "w", "update", "replace", "cas"), Kind.UPDATE),
    **dict.fromkeys(("add", "insert"), Kind.INSERT),
    **dict.fromkeys(("delete", "del", "md"), Kind.DELETE),
}


def parse_cell(column: Column, cell: str) -> Any:
    if not cell and column.field in ("size", "deadline"):
        return None
    try:
        if not cell:
            raise ValueError("is empty")
        return _PARSERS[column.field](cell, column.unit)
    except ValueError as error:
        raise ValueError(f"{column.name}: {error}") from None


def _kind(cell: str, _: float | None) -> Kind:
    if cell.lower() not in _KINDS:
        raise ValueError(f"{cell[:40]!r} is not get, set, add or delete")
    return _KINDS[cell.lower()]


def _time(cell: str, unit: float | None) -> float:
    return parse_moment(cell).timestamp() if DATE.match(cell) else parse_seconds(cell, unit)


def _deadline(cell: str, unit: float | None) -> float:
    if not 0 < (seconds := parse_seconds(cell, unit)) <= 86400:
        raise ValueError(f"{cell!r} is not above 0 and within a day")
    return seconds


_PARSERS: dict[str, Callable[[str, float | None], object]] = {
    "key": lambda cell, _: cell.encode(),
    "kind": _kind,
    "size": parse_bytes,
    "at": _time,
    "deadline": _deadline,
}
