"""Reads one tenant's arrivals: a gateway's recording, a user's table, or WorkloadCompactor's."""

import itertools
import re
from array import array
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from microfuge.core.errors import SettingsError
from microfuge.core.files import open_unpacked, read_lines
from microfuge.core.tables.layout import (
    HEADER_WITHIN_LINES,
    Layout,
    delimiter_in,
    find_header,
    is_comment,
    read_rows,
    split,
)
from microfuge.scheduler.planning.trace_cells import IS_WRITE, VOCABULARY, Times, parser_for

VERSION = 1
MAX_ROWS = 50_000_000
ROWS_PER_REPORT = 1 << 16

_RECORDING = re.compile(r"\W*microfuge trace (\w+)")
_COMPACTOR_ROW = re.compile(r"\W*[0-9]+\W+0x[0-9a-f]+\W+disk(read|write)\W*", re.IGNORECASE)
_TYPECODES = {"time": "q", "size": "q", "write": "b", "service": "q"}

Floats = NDArray[np.float64]


class Trace(NamedTuple):
    """Requests in order of arrival."""

    times: Floats
    """Seconds since the first."""
    writes: NDArray[np.bool_]
    sizes: Floats | None
    services: Floats | None
    """Seconds in the store. Below 0 for a request that never got there."""


def read_trace(
    path: Path, columns: str | None = None, on_rows: Callable[[int], None] = lambda _: None
) -> Trace:
    """Raise `SettingsError` with the line and cause. `columns` stands in for a header."""
    with open_unpacked(path) as file:
        values = _read_columns(path, read_lines(path, file), columns, on_rows)
    times = values["time"]
    if not len(times):
        raise SettingsError(f"{path}: no requests")
    if times.min() == times.max():
        raise SettingsError(f"{path}: all requests have the same time, so there is no rate to plan")
    order = np.argsort(times, kind="stable")
    return Trace(
        (times[order] - times.min()) / 1e9,
        values["write"][order] > 0 if "write" in values else np.zeros(len(times), bool),
        values["size"][order].astype(float) if "size" in values else None,
        values["service"][order] / 1e9 if "service" in values else None,
    )


def _read_columns(
    path: Path, lines: Iterator[str], columns: str | None, on_rows: Callable[[int], None]
) -> dict[str, NDArray[Any]]:
    head = list(itertools.islice(lines, HEADER_WITHIN_LINES))
    layout = _layout(path, head, columns)
    try:
        wanted = VOCABULARY.choose(layout.header)
    except ValueError as error:
        place = "columns" if columns else f"line {layout.skipped_lines}"
        raise SettingsError(f"{path}, {place}: {error}") from None
    parsers = {index: parser_for(column, layout.delimiter) for index, column in wanted.items()}
    values = {index: array(_TYPECODES[column.field]) for index, column in wanted.items()}
    steps = [(index, parsers[index], values[index].append) for index in wanted]
    rows = read_rows(str(path), itertools.chain(head, lines), layout, max(wanted) + 1)
    for count, (line, cells) in enumerate(rows, start=1):
        for index, parse, append in steps:
            try:
                append(parse(cells[index], line))
            except ValueError as error:
                cause = error if cells[index] else "is empty"
                raise SettingsError(f"{path}, line {line}: {wanted[index].name}: {cause}") from None
        if count % ROWS_PER_REPORT == 0:
            on_rows(count)
        if count > MAX_ROWS:
            raise SettingsError(f"{path}: more than {MAX_ROWS:,} requests; use a part of it")
    for index, parse in parsers.items():
        if isinstance(parse, Times) and (doubt := parse.doubt()):
            raise SettingsError(f"{path}, line {doubt[0]}: {wanted[index].name}: {doubt[1]}")
    return {column.field: np.asarray(values[index]) for index, column in wanted.items()}


def _layout(path: Path, head: list[str], columns: str | None) -> Layout:
    if head and (mark := _RECORDING.match(head[0])) and mark[1] != str(VERSION):
        raise SettingsError(
            f"{path} has trace version {mark[1][:20]}, and this MicroFuge reads version {VERSION}"
        )
    found = find_header(head, VOCABULARY)
    if found and not columns:
        return _with_kinds_named(found, head[found.skipped_lines :])
    filled = [(number, line) for number, line in enumerate(head) if re.search(r"\w", line)]
    filled = [(number, line) for number, line in filled if not is_comment(line)]
    if not filled:
        raise SettingsError(f"{path}: no requests")
    # Whatever comes before the first line with a number in a cell of its own is a title.
    first, row = next((each for each in filled if _has_number(each[1])), filled[0])
    delimiter = delimiter_in([row])
    if columns:
        header = [name.strip() for name in columns.split(",")]
        return Layout(first, delimiter if len(header) > 1 else "\t", header)
    if _COMPACTOR_ROW.fullmatch(row):
        return Layout(first, delimiter, ["time_ns", "bytes", "kind"])
    raise SettingsError(
        f"{path}, line {first + 1}: no header names a column `time`; add one such as"
        ' time_ms,bytes,kind, or give the tenant columns = "time_ms,bytes,kind"'
    )


def _with_kinds_named(layout: Layout, lines: list[str]) -> Layout:
    """Find reads and writes under any name, or every request would silently be a read."""
    named = [VOCABULARY.column_named(name) for name in layout.header]
    row = next((split(line, layout.delimiter) for line in lines if _has_number(line)), [])
    if not any(column and column.field == "write" for column in named):
        for index, (column, cell) in enumerate(zip(named, row, strict=False)):
            if column is None and cell.lower() in IS_WRITE:
                return layout._replace(
                    header=[*layout.header[:index], "kind", *layout.header[index + 1 :]]
                )
    return layout


def _has_number(line: str) -> bool:
    delimiter = delimiter_in([line])
    cells = split(line, delimiter)
    return any(re.match(r"[-+.]?[0-9]", cell) for cell in cells[: 1 if delimiter == " " else None])
