"""Disks that fill up and flip bits, for a dataserver's folder."""

import contextlib
import shutil
from pathlib import Path

from microfuge.dataserver.storage.database import Database
from microfuge.dataserver.storage.devices import LEAST_RESERVE_BYTES

_real_usage = shutil.disk_usage


def used_bytes(folder):
    total = 0
    for file in Path(folder).glob("tenants/*/*"):
        with contextlib.suppress(FileNotFoundError):
            total += file.stat().st_size
    return total


def set_room(folder, size_bytes):
    """Let the folder grow by so much before its disk is full. With None, it has the real disk."""
    file = Path(f"{folder}.size")
    if size_bytes is None:
        file.unlink(missing_ok=True)
    else:
        (draft := file.with_suffix(".draft")).write_text(str(used_bytes(folder) + size_bytes))
        draft.replace(file)


def emulate_disk_sizes(patch=setattr):
    """Make `set_room` count in this process."""

    def disk_usage(folder):
        try:
            room = int(Path(f"{folder}.size").read_text()) - used_bytes(folder)
        except FileNotFoundError:
            return _real_usage(folder)
        return _real_usage(folder)._replace(total=1 << 30, free=LEAST_RESERVE_BYTES + room)

    patch(shutil, "disk_usage", disk_usage)


def as_one_table(database: Database):
    """Move all that a small database holds into one table, and return its path."""
    for _ in range(2):
        database.write({b"\0": None, b"\xff": None})
        database.compact_some(b"\0", b"\xff", 1 << 40)
    [table] = database.path.glob("*.ldb")
    return table


def offset_of(database: Database, name):
    """Where the block that would hold this name begins, in the database's one table."""
    return database._db.approximate_size(b"\0", name)


def flip_bit(file, offset):
    """In place, so that a process that has the file mapped sees it."""
    with file.open("r+b") as opened:
        opened.seek(offset)
        byte = opened.read(1)[0]
        opened.seek(offset)
        opened.write(bytes([byte ^ 1]))


def damage(database: Database, key):
    """Flip a bit in the block of a key's record."""
    flip_bit(as_one_table(database), offset_of(database, database.name_of(key)))
