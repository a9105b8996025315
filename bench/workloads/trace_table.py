"""Text traces: one key a line, or a table whose header names the columns."""

import itertools
from collections.abc import Iterator

from microfuge.bench.workloads.operation import Kind, Operation
from microfuge.bench.workloads.trace_cells import VOCABULARY, parse_cell
from microfuge.core.errors import SettingsError
from microfuge.core.tables.layout import (
    HEADER_WITHIN_LINES,
    Layout,
    delimiter_in,
    find_header,
    is_comment,
    read_rows,
    split,
)


def read_table(file: str, lines: Iterator[str], columns: str | None) -> Iterator[Operation]:
    head = list(itertools.islice(lines, HEADER_WITHIN_LINES))
    layout = _given_layout(head, columns) if columns else _find_layout(file, head)
    line = 0 if columns else layout.skipped_lines
    try:
        wanted = VOCABULARY.choose(layout.header)
        for line, cells in read_rows(file, itertools.chain(head, lines), layout, max(wanted) + 1):  # noqa: B007
            values = {each.field: parse_cell(each, cells[index]) for index, each in wanted.items()}
            yield Operation(**{"kind": Kind.READ, **values})
    except ValueError as error:
        place = f"{file}, line {line}" if line else "--columns"
        raise SettingsError(f"{place}: {error}") from None


def _find_layout(file: str, head: list[str]) -> Layout:
    if layout := find_header(head, VOCABULARY):
        return layout
    for number, line in enumerate(head, start=1):
        if not is_comment(line) and len(split(line.strip(), delimiter_in([line]))) > 1:
            raise SettingsError(
                f"{file}, line {number}: several columns, and no header names one `key`;"
                " add a header, or give --columns (such as time_ms,key,size) or --format arc"
            )
    return Layout(0, "\t", ["key"])


def _given_layout(head: list[str], columns: str) -> Layout:
    header = [name.strip() for name in columns.split(",")]
    delimiter = delimiter_in(head) if len(header) > 1 else "\t"
    first = next((n for n, line in enumerate(head) if line.strip() and not is_comment(line)), 0)
    has_header = bool(head) and VOCABULARY.is_header(split(head[first], delimiter))
    return Layout(first + 1 if has_header else 0, delimiter, header)
