"""Web servers' access logs: the common and combined formats, and JSON lines."""

import itertools
import json
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from microfuge.core.traces.model import Batch, LineError, Table, shown
from microfuge.core.traces.table import BATCH_ROWS, is_comment
from microfuge.core.traces.vocabulary import meaning_of, op_of, plain

MAX_JSON_FIELDS = 1000

# Three parts: up to the [time], past a client that may be an IPv6 address in brackets; the quoted
# request, with a method only if a path follows; and the status and size. The rest differs by site.
_ENTRY = re.compile(
    r'[^\["]*+(?:\[[0-9a-f:.]*+\][^\["]*+)*+\[(\d\d?/\w{3}/\d{4}:[^\]]++|\d{4}-[^\]]++)\]\s++'
    r'"(?:([^ "\\]++) ++(?!"))?((?:[^ "\\]++|\\.| (?!HTTP/))*+)(?: HTTP/(?:[^"\\]++|\\.)*+)?"'
    r"\s++(\d{3}|-)\s++(\d++|-)(?!\S)"
)
_REQUEST_LINE_NAMES = ("request", "requestline", "httprequest")
_JSON_OBJECT = re.compile(r'\s*\{\s*"[^"]*"\s*:')
_OTHER_JSON = re.compile(r"\s*(\[\s*\{.*|\[|\{)\s*")
# Numbers stay as written: a float would round a time in nanoseconds.
_JSON = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)


def log_format_of(head: Sequence[str]) -> str | None:
    """Recognise a log by its first lines."""
    first = next((line for line in head if line.strip() and not is_comment(line)), "")
    if _JSON_OBJECT.match(first) or _OTHER_JSON.fullmatch(first):
        return "json"
    return "access-log" if any(map(_ENTRY.match, head)) else None


def open_access_log(lines: Iterator[str]) -> Table:
    """Read the common log format, and any that starts as it does."""

    def batches() -> Iterator[Batch]:
        for numbers, texts in _entries(lines):
            entries = list(map(_ENTRY.match, texts))
            if not all(entries):
                cause = 'expected a log entry such as … [TIME] "GET /path HTTP/1.1" 200 512'
                raise LineError(numbers[entries.index(None)], cause)
            yield Batch(numbers, [entry.groups("") for entry in entries if entry])

    header = ["time", "method", "path", "status", "bytes"]
    return Table("access-log", header, batches(), has_other_rows=True)


def open_json_lines(lines: Iterator[str], warn: Callable[[str], None]) -> Table:
    """Read one object a line. The fields of the first batch are the columns."""
    objects = ((numbers, _objects(numbers, texts)) for numbers, texts in _entries(lines))
    first = list(itertools.islice(objects, 1))
    header = list(dict.fromkeys(name for _, some in first for each in some for name in each))
    if len(header) > MAX_JSON_FIELDS:
        raise LineError(1, f"the objects have more than {MAX_JSON_FIELDS:,} different fields")

    def batches() -> Iterator[Batch]:
        known, blanks = set(header), itertools.repeat("")
        for numbers, some in itertools.chain(first, objects):
            for name in sorted(set().union(*some) - known):
                if meaning_of(name):
                    warn(f"{shown(name)} is ignored, since the first {BATCH_ROWS:,} lines lack it")
            columns = (map(dict.get, some, itertools.repeat(name), blanks) for name in header)
            yield Batch(numbers, list(zip(*columns, strict=True)) or [()] * len(some))

    return Table("json", header, batches(), has_other_rows=True)


def with_request_line_split(table: Table) -> Table:
    """Turn a column `request`, of cells such as `GET /a HTTP/1.1`, into a method and a path."""
    names = list(map(plain, table.header))
    at = next((names.index(name) for name in _REQUEST_LINE_NAMES if name in names), None)
    if at is None:
        return table
    first = list(itertools.islice(table.batches, 1))
    table = table._replace(batches=itertools.chain(first, table.batches))
    methods = (_method_and_path(row[at])[0] for x in first for row in x.rows if len(row) > at)
    if all(op_of(method) is None for method in methods):
        return table

    def split(row: Sequence[str]) -> Sequence[str]:
        return (*row[:at], *_method_and_path(row[at]), *row[at + 1 :]) if len(row) > at else row

    header, name = list(table.header), table.header[at]
    header[at : at + 1] = f"{name}.method", f"{name}.path"
    batches = (Batch(lines, list(map(split, rows))) for lines, rows in table.batches)
    return table._replace(header=header, batches=batches, has_other_rows=True)


def _method_and_path(request: str) -> tuple[str, str]:
    """Both are blank for what a server logs when a client sends no request line."""
    method, _, rest = request.strip().partition(" ")
    path = (rest.rpartition(" HTTP/")[0] or rest).strip()
    return (method, path) if path else ("", "")


def _entries(lines: Iterator[str]) -> Iterator[tuple[Sequence[int], list[str]]]:
    """Yield batches of the lines that hold something, with their numbers."""
    first = 1
    while texts := list(itertools.islice(lines, BATCH_ROWS)):
        if min(texts) >= "$":  # None starts with a space or a #, which sort before it.
            yield range(first, first + len(texts)), texts
        elif any(filled := [text[0] != "#" and not text.isspace() for text in texts]):
            numbers = itertools.compress(itertools.count(first), filled)
            yield list(numbers), list(itertools.compress(texts, filled))
        first += len(texts)


def _objects(numbers: Sequence[int], texts: Sequence[str]) -> list[dict[str, str]]:
    """Decode all the lines as one list, which is much faster, and singly only to find a fault."""
    text = f"[{','.join(texts)}]"
    try:
        objects = _JSON.decode(text)
        if len(objects) == len(texts) and set(map(type, objects)) == {dict}:
            values = itertools.chain.from_iterable(map(dict.values, objects))
            is_plain = set(map(type, values)) == {str} and "\\u" not in text
            return objects if is_plain else list(map(_flat, objects))
    except (ValueError, RecursionError):
        pass
    if len(texts) > 1:
        return [_objects([n], [each])[0] for n, each in zip(numbers, texts, strict=True)]
    raise LineError(
        numbers[0], "expected one whole JSON object on each line, as `jq -c` writes them"
    )


def _flat(value: dict[str, Any], prefix: str = "") -> dict[str, str]:
    flat = {}
    for name, inner in value.items():
        if isinstance(inner, dict):
            flat.update(_flat(inner, f"{prefix}{name}."))
        else:
            text = "" if inner is None else str(inner)
            # JSON can spell half of a surrogate pair, which UTF-8 cannot.
            flat[prefix + name] = text if text.isascii() else text.encode(errors="replace").decode()
    return flat
