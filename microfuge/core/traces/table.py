"""Tables as people save them: with titles, comments, blank rows and any usual delimiter."""

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import itemgetter
from typing import TYPE_CHECKING, NamedTuple

from microfuge.core.traces.cells import is_quantity
from microfuge.core.traces.layouts import LAYOUTS, Layout, layout_with_header, layout_with_row
from microfuge.core.traces.model import Batch, LineError, Table
from microfuge.core.traces.vocabulary import Field, meaning_of, op_of, plain

if TYPE_CHECKING:
    from _csv import Reader

# Titles and notes may come before the header.
HEADER_WITHIN_LINES = 20
# Enough to hide the cost of a batch, and few enough to stay in the processor's cache.
BATCH_ROWS = 512

_DELIMITERS = "\t;,| "
_NAME_A_TABLE = (Field.KEY, Field.TIME)


class _Start(NamedTuple):
    """How a table's rows are laid out, and how many lines come before them."""

    skipped: int
    delimiter: str
    header: list[str]
    own_header: list[str] | None = None
    """The file's own, which comes again where files were joined."""


def is_comment(line: str) -> bool:
    """`#tag` may be a key, and `# tag` is not."""
    return line.startswith("#") and not line[1:2].isalnum()


def open_table(
    lines: Iterator[str],
    format: str | None,
    names: list[str],
    chosen: set[str],
    one_of: Sequence[Field],
    warn: Callable[[str], None],
) -> Table:
    """Find the columns: from `names`, a header, a public layout, or else as one key a line.

    `chosen` has the plain names that the user picked columns by, which mark the header too.
    """
    head = list(itertools.islice(lines, HEADER_WITHIN_LINES))
    layout = LAYOUTS.get(format or "")
    found = None if names else _find_header(head, chosen, one_of)
    if names:
        start = _first_row(head, lambda _: names)
    elif found and layout in (None, layout_with_header(found.header)):
        start, layout = found, layout_with_header(found.header)
    elif layout := layout or _proven_layout(head):
        start = _first_row(head, layout.header_for)
    else:
        start = _list_of_keys(head, one_of)
    body = itertools.islice(itertools.chain(head, lines), start.skipped, None)
    batches = _batches(body, start, layout.commas_in if layout else None, warn)
    header_line = start.skipped if start is found else 0
    table = Table("text", start.header, batches, header_line, start.delimiter)
    if layout is None:
        return table
    return table._replace(
        format=layout.name,
        choices=layout.choices,
        documented=layout.names,
        has_other_rows=layout.has_other_rows,
    )


def _filled(head: list[str]) -> list[tuple[int, str]]:
    """Return the lines that hold something, each with the number of lines before it."""
    return [(n, x) for n, x in enumerate(head) if re.search(r"[^\s,;|\"]", x) and not is_comment(x)]


def _splits(line: str) -> list[tuple[str, list[str]]]:
    """Return the line's cells by each delimiter that cuts it, or else as one cell."""
    cuts = [(each, _split(line, each)) for each in _DELIMITERS if each in line.strip("\n ")]
    return [cut for cut in cuts if len(cut[1]) > 1] or [(",", _split(line, ","))]


def _split(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(_reader([line], delimiter), [])]


def _header_score(cells: Sequence[str], delimiter: str) -> int:
    """Return how many columns a header names, or 0 if this is no header."""
    meanings = [meaning for meaning in map(meaning_of, cells) if meaning]
    if len(meanings) > 1:
        return len(meanings)
    alone = any(each.field in _NAME_A_TABLE and each.sure for each in meanings)
    return int(alone and delimiter != " " and not any(map(is_quantity, cells)))


def _find_header(head: list[str], chosen: set[str], one_of: Sequence[Field]) -> _Start | None:
    best, best_score, filled = None, 0, _filled(head)
    chosen = {name for name in chosen if name and not name.isdecimal()}
    for before, line in enumerate(head):
        for delimiter, cells in _splits(line.lstrip("# ")):
            if delimiter == " " and not _is_spaced_header(cells, head[before + 1 :]):
                continue
            if chosen and chosen <= set(map(plain, cells)):
                return _Start(before + 1, delimiter, cells, cells)
            if len(cells) == 1:
                # In a list of keys, a later line that happens to read `id` is a key.
                meaning = meaning_of(cells[0])
                if (filled and filled[0][0] < before) or not meaning or meaning.field not in one_of:
                    continue
            score = _header_score(cells, delimiter) or bool(layout_with_header(cells))
            # Of equals, a line of words or a comment gives way to one that is neither.
            weight = 2 * score - (delimiter == " " or is_comment(line))
            if weight > best_score:
                best, best_score = _Start(before + 1, delimiter, cells, cells), weight
    return best


def _is_spaced_header(words: list[str], below: list[str]) -> bool:
    """Words between spaces may be a title, unless each names a column or has figures under it."""
    under = next((_split(line, " ") for _, line in _filled(below)), [])
    return all(map(meaning_of, words)) or (
        len(under) == len(words) and any(map(is_quantity, under))
    )


def _proven_layout(head: list[str]) -> Layout | None:
    return next((each for each in _likely_layouts(head) if each.row_is_proof), None)


def _likely_layouts(head: list[str]) -> Iterator[Layout]:
    rows = (cells for _, line in _filled(head) for _, cells in _splits(line))
    return filter(None, map(layout_with_row, rows))


def _first_row(head: list[str], header_for: Callable[[int], list[str]]) -> _Start:
    """With names from elsewhere, pass over the file's own title and header, whatever they say."""
    starts: list[_Start] = []
    above = None
    for before, line in _filled(head):
        cuts = _splits(line) if len(header_for(1)) > 1 else [("\t", _split(line, "\t"))]
        delimiter, cells = next(
            (x for x in cuts if len(x[1]) == len(header_for(len(x[1])))), cuts[0]
        )
        start = _Start(before, delimiter, header_for(len(cells)), above)
        if not _header_score(cells, delimiter):
            if _is_row(cells, start):
                return start
            starts.append(start._replace(own_header=None))
        above = cells
    # No line looks like a row. Reading the last will say why not.
    return starts[-1] if starts else _Start(len(head), ",", header_for(0))


def _is_row(cells: list[str], start: _Start) -> bool:
    named = itertools.zip_longest(start.header, cells, fillvalue="")
    cell_of = {x.field: cell for name, cell in named if (x := meaning_of(name)) and x.sure}
    if start.delimiter == " " and len(cells) != len(start.header):
        cells = cells[:1]  # A title may have a number among its words.
    if any(map(is_quantity, cells)) or op_of(cell_of.get(Field.OP, "")) is not None:
        return True
    # What is left is a key with no figure beside it, which only some columns allow.
    key = cell_of.pop(Field.KEY, all(cells))
    return bool(key) and not (Field.TIME in cell_of or Field.OP in cell_of or any(cell_of.values()))


def _list_of_keys(head: list[str], one_of: Sequence[Field]) -> _Start:
    for before, line in _filled(head):
        if Field.KEY not in one_of or len(_splits(line.strip())[0][1]) > 1:
            likely = next(_likely_layouts(head), None)
            advice = (
                f"it looks like --format {likely.name}"
                if likely
                else "add one, or give --columns (such as time_ms,key,op,size) or a --format"
            )
            wanted = " or ".join(f"`{field}`" for field in one_of)
            raise LineError(before + 1, f"no header names a column {wanted}; {advice}")
    return _Start(0, "\t", [one_of[0]])


def _batches(
    body: Iterator[str], start: _Start, commas_in: int | None, warn: Callable[[str], None]
) -> Iterator[Batch]:
    # A comment stays as an empty line, so that lines keep their numbers.
    body = ("\n" if line[0] == "#" and is_comment(line) else line for line in body)
    # With a line more, a quote left open in the last row runs over its line like any other.
    parsed, raw = itertools.tee(itertools.chain(body, ["\n"]))
    reader, first = _reader(parsed, start.delimiter), start.skipped + 1
    while True:
        try:
            rows = list(itertools.islice(reader, BATCH_ROWS))
        except csv.Error:  # A cell has outgrown the module's limit.
            rows = []
        texts = list(itertools.islice(raw, start.skipped + reader.line_num + 1 - first))
        if not texts:
            return
        batch = Batch(range(first, first + len(texts)), rows)
        if len(texts) != len(rows):
            batch = _with_line_breaks(texts, first, start, warn)
        first += len(texts)
        if (batch := _tidied(batch, start, commas_in)).rows:
            yield batch


def _with_line_breaks(
    texts: list[str], first: int, start: _Start, warn: Callable[[str], None]
) -> Batch:
    """Read again, where a cell spans lines: a stray quote would swallow the rows after it."""
    lines, rows = [], []
    reader, taken = _reader(texts, start.delimiter), 0
    try:
        for row in reader:
            if len(own := texts[taken : reader.line_num]) > 1:
                next(_reader(own, start.delimiter, strict=True))
                inside = [part for cell in row for part in cell.split("\n")[1:]]
                if any(part.count(start.delimiter) == len(start.header) - 1 for part in inside):
                    warn(f"line {first + taken}: a quoted cell holds what looks like further rows")
            lines.append(first + taken)
            rows.append(row)
            taken = reader.line_num
    except csv.Error:
        raise LineError(first + taken, "a quote is not closed") from None
    return Batch(lines, rows)


def _tidied(batch: Batch, start: _Start, commas_in: int | None) -> Batch:
    """Drop blank rows and repeated headers."""
    width = len(start.header)
    if set(map(len, batch.rows)) == {width}:
        firsts = map(str.strip, map(itemgetter(0), batch.rows))
        if {"", *(start.own_header or [])[:1]}.isdisjoint(firsts):
            return batch
    lines, rows = [], []
    for line, row in zip(*batch, strict=True):
        cells = list(map(str.strip, row))
        if any(cells) and cells != start.own_header:
            while len(cells) > width and not cells[-1]:
                cells.pop()
            if commas_in is not None and (extra := len(cells) - width) > 0:
                parts = slice(commas_in, commas_in + extra + 1)
                cells[parts] = [start.delimiter.join(cells[parts])]
            lines.append(line)
            rows.append(cells)
    return Batch(lines, rows)


def _reader(lines: Iterable[str], delimiter: str, *, strict: bool = False) -> "Reader":
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
