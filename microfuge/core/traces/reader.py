"""Reads a trace of any format, plain or compressed, into a `Trace`."""

import io
import itertools
import re
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from microfuge.core.errors import SettingsError
from microfuge.core.files import NOT_TEXT, encoding_of, open_unpacked, read_lines
from microfuge.core.traces import logs, packed
from microfuge.core.traces.cells import CELLS
from microfuge.core.traces.columns import ColumnChooser, parse_columns
from microfuge.core.traces.layouts import LAYOUTS
from microfuge.core.traces.length import is_longer
from microfuge.core.traces.model import (
    Batch,
    Column,
    LineError,
    Needs,
    Table,
    Trace,
    TraceOptions,
    shown,
)
from microfuge.core.traces.table import HEADER_WITHIN_LINES, open_table
from microfuge.core.traces.vocabulary import Field, op_of, plain
from microfuge.core.wording import counted

FORMATS = ("text", "access-log", "json", *LAYOUTS, "arc", *packed.RECORDS)
RECORDING_VERSION = 1
MAX_REQUESTS = 50_000_000
MAX_WARNINGS = 10
ROWS_PER_REPORT = 1 << 16

# A file that ends within this many rows is not worth a look at its length.
_SHORT_ROWS = 8192
_RECORDING = re.compile(r"\W*microfuge trace (\w+)")


def read_trace(
    path: Path,
    options: TraceOptions = TraceOptions(),  # noqa: B008 - a tuple
    needs: Needs = Needs(),  # noqa: B008
    on_rows: Callable[[int], None] = lambda _: None,
) -> Trace:
    """Read the whole of it, or raise `SettingsError` with the file, the line and the cause."""
    reading = _Reading(path, options, needs, on_rows)
    try:
        with open_unpacked(path) as file:
            reading.read(file)
    except (LineError, packed.CutShort) as error:
        raise SettingsError(f"{path}, {error}") from None
    if not reading.trace.requests:
        raise SettingsError("; ".join([f"{path}: no requests", *reading.trace.warnings]))
    return reading.trace


class _Reading:
    """Fills `trace` from one file, up to the number of requests wanted."""

    def __init__(
        self, path: Path, options: TraceOptions, needs: Needs, on_rows: Callable[[int], None]
    ) -> None:
        self.trace = Trace(path, "")
        self._path = path
        self._options = options
        self._needs = needs
        self._on_rows = on_rows
        self._reported = 0
        self._most = min(options.requests or MAX_REQUESTS + 1, MAX_REQUESTS + 1)

    def read(self, file: io.BufferedReader) -> None:
        format = self._options.format or _format_by_name(self._path, file.peek(64)[:64])
        self.trace.format = format or ""
        if format in packed.RECORDS:
            self._read_records(packed.read_records(file, format))
            return
        advice = "save it as UTF-8, or give the --format of a binary trace"
        lines = read_lines(self._path, file, advice)
        if format == "arc":
            self._read_records(packed.read_arc(lines))
            return
        names, choices = parse_columns(self._options.columns)
        self._read_table(self._open(lines, format, names, choices), choices)

    def _open(
        self, lines: Iterator[str], format: str | None, names: list[str], choices: list[str]
    ) -> Table:
        head = list(itertools.islice(lines, HEADER_WITHIN_LINES))
        if head and (mark := _RECORDING.match(head[0])) and mark[1] != str(RECORDING_VERSION):
            raise SettingsError(
                f"{self._path} has trace version {mark[1][:20]}, and this MicroFuge reads"
                f" version {RECORDING_VERSION}"
            )
        lines = itertools.chain(head, lines)
        match format or (None if names else logs.log_format_of(head)):
            case "access-log" | "json" if names:
                cause = "a log names its own columns; choose among them, as in --columns key=NAME"
                raise SettingsError(f"{self._path}: {cause}")
            case "access-log":
                return logs.open_access_log(lines)
            case "json":
                table = logs.open_json_lines(lines, self._warn)
            case _:
                chosen = {plain(name) for x in choices for name in x.partition("=")[2].split("+")}
                table = open_table(lines, format, names, chosen, self._needs.one_of, self._warn)
        return logs.with_request_line_split(table)

    def _read_table(self, table: Table, choices: list[str]) -> None:
        trace = self.trace
        if (first := next(table.batches, None)) is None:
            return
        columns = self._choose(table, first, choices)
        readers = {
            each: CELLS[each.field](each, table.delimiter, each.field in self._needs.may_be_empty)
            for each in columns
            if each.field is not Field.KEY
        }
        key = next((each for each in columns if each.field is Field.KEY), None)
        for lines, rows in self._requests(table, first, columns):
            for column, reader in readers.items():
                trace.extend(column.field, reader.read(column.cells(rows), lines))
            if key:
                if not all(cells := key.cells(rows)):
                    raise LineError(lines[cells.index("")], f"{shown(key.name)}: is empty")
                trace.keys.extend(list(map(str.encode, cells)))
            self._count(len(rows))
        for reader in readers.values():
            reader.finish()

    def _choose(self, table: Table, first: Batch, choices: list[str]) -> list[Column]:
        chooser = ColumnChooser(table, first.rows, self._needs, self._warn)
        try:
            columns = chooser.choose(choices)
        except ValueError as error:
            place = f", line {table.header_line}" if table.header_line else ""
            raise SettingsError(f"{self._path}{place}: {error}") from None
        used = {at for column in columns for at in column.positions}
        self.trace.format = table.format
        if first.lines[0] > 1 + bool(table.header_line):
            self.trace.first_line = first.lines[0]
        self.trace.used = list(map(_as_choice, columns))
        self.trace.ignored = [name for at, name in enumerate(chooser.names) if at not in used]
        return columns

    def _requests(self, table: Table, first: Batch, columns: Sequence[Column]) -> Iterator[Batch]:
        """Yield the rows that are requests, each with the cells needed, until there are enough."""
        width, needed = len(table.header), max(max(each.positions) for each in columns) + 1
        op = next((x for x in columns if x.field is Field.OP and table.has_other_rows), None)
        first_left_out = left_out = 0
        for whole in itertools.chain([first], table.batches):
            while whole.rows and (room := self._room()):
                lines, rows = whole.lines[:room], whole.rows[:room]
                whole = Batch(whole.lines[room:], whole.rows[room:])
                if wrong := {n for n in set(map(len, rows)) if not needed <= n <= width}:
                    line, row = next(x for x in zip(lines, rows, strict=True) if len(x[1]) in wrong)
                    raise LineError(
                        line, f"{counted(len(row), 'column')} where the header has {width}"
                    )
                if op and (unknown := {x for x in set(op.cells(rows)) if op_of(x) is None}):
                    kept = [cell not in unknown for cell in op.cells(rows)]
                    first_left_out = first_left_out or lines[kept.index(False)]
                    left_out += kept.count(False)
                    lines = list(itertools.compress(lines, kept))
                    rows = list(itertools.compress(rows, kept))
                if rows:
                    yield Batch(lines, rows)
            if self.trace.is_cut:
                break
        if left_out:
            self._warn(
                f"{counted(left_out, 'row')} with no known operation left out, the first on line"
                f" {first_left_out}"
            )

    def _read_records(self, batches: Iterator[packed.Records]) -> None:
        trace = self.trace
        if self._options.columns:
            self._warn(f"--columns is for tables and logs, and means nothing to {trace.format}")
        fields = [Field.TIME, Field.KEY, Field.SIZE] if trace.format == "oracle" else [Field.KEY]
        if not set(fields) & set(self._needs.one_of):
            raise SettingsError(f"{self._path}: {trace.format} has no {self._needs.one_of[0]}s")
        trace.used = [field for field in fields if field in self._needs.fields]
        trace.ignored = [field for field in fields if field not in self._needs.fields]
        for keys, values in batches:
            guessed = trace.format == "int32" and not self._options.format
            if guessed and not trace.rows and packed.are_halves(keys):
                self._warn(
                    "its keys are read as 32 bits, and look like 64; choose with --format int64,"
                    " int64le or int32"
                )
            if not keys:
                continue
            room = self._room()
            if Field.KEY in trace.used:
                trace.keys.extend([b"%d" % key for key in keys[:room]])
            for field, column in values.items():
                trace.extend(field, list(column[:room]))
            self._count(min(len(keys), room))
            if len(keys) > room:
                trace.is_cut = True
                break

    def _room(self) -> int:
        """Return how many more requests are wanted. Ask only when there are more to be had."""
        room = self._most - self.trace.requests
        self.trace.is_cut |= not room
        return room

    def _count(self, rows: int) -> None:
        """Account for rows that were just added to the columns."""
        trace, room = self.trace, self._most - self.trace.requests
        requests = rows
        if (counts := trace.values.get(Field.COUNT)) and (requests := sum(counts[-rows:])) > room:
            totals = list(itertools.accumulate(counts[-rows:]))
            rows, requests, trace.is_cut = bisect_left(totals, room) + 1, room, True
            for column in trace.values.values():
                del column[trace.rows + rows :]
            counts[-1] -= totals[rows - 1] - room
        trace.rows += rows
        trace.requests += requests
        is_long = trace.rows - rows < _SHORT_ROWS <= trace.rows
        if trace.requests > MAX_REQUESTS or (is_long and self._is_too_long()):
            raise SettingsError(
                f"{self._path}: more than {MAX_REQUESTS:,} requests; take the first of them with"
                " --requests"
            )
        if trace.rows - self._reported >= ROWS_PER_REPORT:
            self._reported = trace.rows
            self._on_rows(trace.rows)

    def _is_too_long(self) -> bool:
        if self._most <= MAX_REQUESTS:
            return False
        if record := packed.RECORDS.get(self.trace.format):
            return is_longer(self._path, MAX_REQUESTS, lambda data: len(data) / record.size)
        return is_longer(self._path, MAX_REQUESTS, lambda data: data.count(b"\n"))

    def _warn(self, warning: str) -> None:
        warnings = self.trace.warnings
        if warning not in warnings and len(warnings) <= MAX_WARNINGS:
            warnings.append(warning if len(warnings) < MAX_WARNINGS else "and more such warnings")


def _format_by_name(path: Path, start: bytes) -> str | None:
    suffixes = path.name.lower().split(".")[1:]
    if "csv" in suffixes or "txt" in suffixes:
        return None
    if "oraclegeneral" in suffixes:
        return "oracle"
    if "lis" in suffixes or "arc" in suffixes:
        return "arc"
    binary = NOT_TEXT.search(start.decode(encoding_of(start), "ignore")) or b"\0\0" in start
    return "int32" if "trace" in suffixes and binary else None


def _as_choice(column: Column) -> str:
    """Write a column as `--columns` would choose it, or by its name where that says it all."""
    target = f"{column.field}_{column.unit}".rstrip("_")
    return target if column.name == target else f"{target}={shown(column.name)}"
