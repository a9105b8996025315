"""Tables as people save them: with titles, comments, blank rows and any usual delimiter."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

from microfuge.core.errors import SettingsError
from microfuge.core.tables.columns import Vocabulary

if TYPE_CHECKING:
    from _csv import Reader

# Titles and notes may come before the header.
HEADER_WITHIN_LINES = 20

_DELIMITERS = "\t;,| "


class Layout(NamedTuple):
    skipped_lines: int
    delimiter: str
    header: list[str]


def is_comment(line: str) -> bool:
    return line.startswith("#") and not line[1:2].isalnum()


def split(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(_reader([line], delimiter), [])]


def delimiter_in(head: list[str]) -> str:
    lines = [line.strip() for line in head if line.strip() and not is_comment(line)]
    return next((d for d in _DELIMITERS if all(d in line for line in lines)), ",")


def find_header(head: list[str], vocabulary: Vocabulary) -> Layout | None:
    for number, line in enumerate(head, start=1):
        # Words between spaces may be a title, unless each one names a column.
        spaced = all(map(vocabulary.column_named, line.lstrip("# ").split()))
        present = [d for d in _DELIMITERS if d in line.strip() and (d != " " or spaced)]
        # In a list of keys, a later line that happens to read `id` is a key.
        first = not any(each.strip() and not is_comment(each) for each in head[: number - 1])
        for delimiter in present or ([","] if first else []):
            cells = split(line.lstrip("# "), delimiter)
            if vocabulary.is_header(cells) and not any(re.match(r"[0-9]", cell) for cell in cells):
                return Layout(number, delimiter, cells)
    return None


def read_rows(
    file: str, lines: Iterable[str], layout: Layout, needed: int
) -> Iterator[tuple[int, list[str]]]:
    """Yield each line's number and cells, of which there are at least `needed`."""
    line, delimiter, header = layout
    body = itertools.islice(lines, line, None)
    # A comment stays as an empty line, so that lines keep their numbers.
    rows = _reader(("" if is_comment(each) else each for each in body), delimiter)
    width = len(header)
    try:
        for row in rows:
            cells = list(map(str.strip, row))
            line += 1
            if rows.line_num + layout.skipped_lines > line:
                raise SettingsError(f"{file}, line {line}: a quote is not closed")
            if not any(cells) or cells == header:
                continue
            if len(cells) != width and (any(cells[width:]) or len(cells) < needed):
                cause = f"{len(cells)} columns where the header has {width}"
                raise SettingsError(f"{file}, line {line}: {cause}")
            yield line, cells
    except csv.Error:
        raise SettingsError(f"{file}, line {line + 1}: a quote is out of place") from None


def _reader(lines: Iterable[str], delimiter: str) -> "Reader":
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
