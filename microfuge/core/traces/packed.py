"""Research traces that are not tables: binary records, and ARC's runs of blocks."""

import io
import re
import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from microfuge.core.traces.model import LineError
from microfuge.core.traces.vocabulary import Field

MAX_ARC_BLOCKS = 1 << 20
RECORDS = {
    "int32": struct.Struct(">i"),
    "int64": struct.Struct(">q"),
    "int64le": struct.Struct("<q"),
    # libCacheSim's oracleGeneral: seconds, a key, bytes, and when the key is next used.
    "oracle": struct.Struct("<IQIq"),
}

_BATCH_RECORDS = 8192
_ARC_ROW = re.compile(r"\s*([0-9]{1,19})\s+([0-9]{1,7})\s+\S+\s+\S+\s*")


class Records(NamedTuple):
    """Some requests, by column."""

    keys: Sequence[int]
    values: dict[Field, Sequence[int]]


class CutShort(Exception):
    """A binary file ends within a record."""


def read_records(file: io.BufferedReader, format: str) -> Iterator[Records]:
    """Yield a binary file's records in batches."""
    record, count = RECORDS[format], 0
    while block := file.read(record.size * _BATCH_RECORDS):
        whole, rest = divmod(len(block), record.size)
        count += whole
        if whole:
            columns = list(zip(*record.iter_unpack(block[: whole * record.size]), strict=True))
            if format == "oracle":
                times = [seconds * 10**9 for seconds in columns[0]]
                yield Records(columns[1], {Field.TIME: times, Field.SIZE: columns[2]})
            else:
                yield Records(columns[0], {})
        if rest:
            raise CutShort(f"record {count + 1}: cut short, or another format")


def read_arc(lines: Iterator[str]) -> Iterator[Records]:
    """Yield a request for each block of each run."""
    blocks: list[int] = []
    for number, line in enumerate(lines, start=1):
        row = _ARC_ROW.fullmatch(line)
        if row and int(row[2]) <= MAX_ARC_BLOCKS:
            blocks += range(int(row[1]), int(row[1]) + int(row[2]))
        elif line.strip() and not line.startswith("#"):
            yield Records(blocks, {})  # They may be all that was asked for.
            raise LineError(number, "expected a start block, a block count and two more columns")
        if len(blocks) >= _BATCH_RECORDS:
            yield Records(blocks, {})
            blocks = []
    yield Records(blocks, {})


def are_halves(words: Sequence[int]) -> bool:
    """Say whether 32-bit keys look like the halves of 64-bit ones.

    A true key that comes again does so at odd and even places alike. A half keeps to its own.
    """
    repeats = len(words) - len(set(words))
    in_both = (set(words[::2]) & set(words[1::2])) - {0}
    return len(words) % 2 == 0 and repeats > 1 and len(in_both) <= repeats // 100
