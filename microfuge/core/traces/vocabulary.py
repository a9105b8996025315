"""What a trace's columns and operations may be called."""

import re
from collections.abc import Mapping
from enum import IntEnum, StrEnum
from typing import NamedTuple


class Field(StrEnum):
    """What a column can say about a request."""

    TIME = "time"
    KEY = "key"
    OP = "op"
    SIZE = "size"
    COUNT = "count"
    DEADLINE = "deadline"
    SERVICE = "service"


class Op(IntEnum):
    """All but `READ` are writes."""

    READ = 0
    UPDATE = 1
    INSERT = 2
    DELETE = 3


class Meaning(NamedTuple):
    """What a column's name says."""

    field: Field
    unit: str
    """A key of `NANOSECONDS` or `BYTES`, or empty."""
    rank: int
    """Of several columns for one field, the lowest is preferred."""
    sure: bool
    """Otherwise the name has other uses too, and counts only if the cells bear it out."""


NANOSECONDS = {
    unit: scale
    for scale, units in {
        1: "ns nsec nanos nanoseconds",
        100: "ticks",  # Windows counts time in these.
        10**3: "us μs usec micros microseconds",
        10**6: "ms msec millis milliseconds",
        10**9: "s sec secs seconds",
        60 * 10**9: "min minutes",
    }.items()
    for unit in units.split()
}
BYTES = {"b": 1, "bytes": 1, "sectors": 512}
BYTES |= {"kb": 1 << 10, "kib": 1 << 10, "mb": 1 << 20, "mib": 1 << 20}

_UNITS: Mapping[Field, Mapping[str, int]] = {
    Field.TIME: NANOSECONDS,
    Field.DEADLINE: NANOSECONDS,
    Field.SERVICE: NANOSECONDS,
    Field.SIZE: BYTES,
}
# In order of preference. A name that ends in ? is not sure.
_NAMES = {
    Field.TIME: "time timestamp datetime ts arrival arrivaltime optime? timeiso8601? timelocal?"
    " msec? eventtime? unixtime?",
    Field.KEY: "key cachekey objectid objid object url requesturi? uri? path id hashedpathquery?"
    " hashedhostpathquery? hashedhostpath? hashedhostandpath? blockid? lba? offset?",
    Field.OP: "op operation command cmd method opcode opname iotype rw requestmethod httpmethod"
    " kind? type? optype? verb?",
    Field.SIZE: "valuesize size objsize objectsize bytes requestsize? iosize? length? responsesize?"
    " bodybytessent? bytessent? contentlength?",
    Field.COUNT: "opcount",
    Field.DEADLINE: "deadline",
    Field.SERVICE: "service? servicetime?",
}
_MEANINGS = {
    name.rstrip("?") + unit: Meaning(field, unit, rank, not name.endswith("?"))
    for field, names in _NAMES.items()
    for rank, name in enumerate(names.split())
    for unit in ("", *_UNITS.get(field, ()))
}

# The words of memcached, Redis, HTTP, SQL, YCSB, CacheLib and block traces.
_OPS = {
    word: op
    for op, words in {
        Op.READ: "read r diskread get gets gat gats mg getlease leaseget getchunkdata mget hget"
        " hmget hgetall exists lrange smembers zrange head options propfind select scan",
        Op.UPDATE: "write w diskwrite set ms replace cas append prepend incr decr ma touch setlease"
        " leaseset putchunk mset setex psetex hset incrby decrby expire lpush rpush sadd zadd put"
        " post patch update upsert",
        Op.INSERT: "add insert setnx",
        Op.DELETE: "delete del md remove unlink purge",
    }.items()
    for word in words.split()
}
_DECORATION = re.compile(r"[\s_()\[\]@$,+=-]")


def plain(name: str) -> str:
    """Spell `Time (ms)`, `timeMs` and `time_ms` alike."""
    return _DECORATION.sub("", name.casefold())


def meaning_of(name: str) -> Meaning | None:
    """Recognise a column's name. Of a nested one, such as `request.uri`, the last part counts."""
    outer, _, inner = plain(name).rpartition(".")
    meaning = _MEANINGS.get(inner)
    return meaning._replace(sure=False) if meaning and outer else meaning


def op_of(word: str) -> Op | None:
    """Recognise an operation. CacheLib adds a detail after a point, as in `putChunk.Permanent`."""
    return _OPS.get(plain(word).partition(".")[0])
