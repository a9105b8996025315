"""Which device a key lies on, and moving records when that rule has changed.

A key lies on the slow device if it starts with one of its tenant's slow prefixes. Records move
before the tenant is served, and each is synced to its new place before it leaves the old. After a
crash the two copies are the same, so the next start may follow any rule.

While a tenant is split, both of its folders hold a SPLIT file with one random name, so that
neither half is ever served alone or beside a stranger.
"""

import contextlib
import logging
import secrets
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from microfuge.core.errors import StoreError
from microfuge.dataserver.storage.database import Database
from microfuge.dataserver.storage.folder import SPLIT, DataFolder, remove_durably, write_durably

STEP_BYTES = 4 << 20

log = logging.getLogger(__name__)

KeyRange = tuple[bytes, bytes | None]


def open_databases(
    folders: Sequence[DataFolder],
    name: str,
    prefixes: Sequence[bytes],
    open_database: Callable[[Path], Database] = Database,
) -> list[Database]:
    """Return a tenant's fast database, and its slow one if it needs it. Blocks."""
    fast_path = folders[0].tenant(name, whole=len(folders) == 1)
    if not prefixes and not (fast_path / SPLIT).exists():
        return [open_database(fast_path)]
    slow_path = folders[1].tenant(name, whole=False)
    try:
        with contextlib.ExitStack() as opened:
            fast = opened.enter_context(contextlib.closing(open_database(fast_path)))
            slow = opened.enter_context(contextlib.closing(open_database(slow_path)))
            _pair(fast_path / SPLIT, slow_path / SPLIT, slow)
            slow_ranges, fast_ranges = key_ranges(prefixes)
            if moved := _move(fast, slow, slow_ranges) + _move(slow, fast, fast_ranges):
                log.info("moved %d records of the tenant %s to their new device", moved, name)
            if not prefixes:
                remove_durably(fast_path / SPLIT)
                remove_durably(slow_path / SPLIT)
                slow.close()
            opened.pop_all()
    except OSError as error:
        raise StoreError(f"cannot split the tenant {name}: {error.strerror}") from error
    return [fast, slow] if prefixes else [fast]


def key_ranges(prefixes: Sequence[bytes]) -> tuple[list[KeyRange], list[KeyRange]]:
    """Return the ranges of the keys that start with a prefix, and of all the others."""
    inside: list[KeyRange] = []
    outside: list[KeyRange] = []
    start = b""
    for prefix in sorted(prefixes):
        if prefix < start:
            continue  # A shorter prefix covers it.
        stem = prefix.rstrip(b"\xff")
        stop = stem[:-1] + bytes([stem[-1] + 1]) if stem else None
        outside.append((start, prefix))
        inside.append((prefix, stop))
        if stop is None:
            return inside, outside
        start = stop
    return inside, [*outside, (start, None)]


def _pair(fast_mark: Path, slow_mark: Path, slow: Database) -> None:
    if not fast_mark.exists():
        if next(slow.entries(b"", None), None):
            raise StoreError(f"{slow_mark.parent} holds records of another data folder")
        pair = secrets.token_hex(8)
        write_durably(slow_mark, f"slow {pair}\n")
        write_durably(fast_mark, f"fast {pair}\n")
    side, _, pair = fast_mark.read_text(errors="replace").partition(" ")
    if side != "fast":
        raise StoreError(f"{fast_mark.parent} belongs in a --slow-dir")
    if not slow_mark.exists() or slow_mark.read_text(errors="replace") != f"slow {pair}":
        raise StoreError(f"{slow_mark.parent} is not the other half of {fast_mark.parent}")


def _move(source: Database, target: Database, ranges: Sequence[KeyRange]) -> int:
    moved = 0
    for step in _steps(source, ranges):
        target.adopt(step)
        source.disown([key for key, _ in step])
        moved += len(step)
    return moved


def _steps(source: Database, ranges: Sequence[KeyRange]) -> Iterator[list[tuple[bytes, bytes]]]:
    step, size_bytes = [], 0
    for start, stop in ranges:
        for key, data in source.entries(start, stop):
            step.append((key, data))
            size_bytes += len(key) + len(data)
            if size_bytes >= STEP_BYTES:
                yield step
                step, size_bytes = [], 0
    if step:
        yield step
