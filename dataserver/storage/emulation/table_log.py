"""The tables that a LevelDB writes and reads unasked, from the file LOG that it keeps.

LevelDB logs each table that a flush or a compaction has written, with its exact size. It deletes a
table once a compaction has read it, and logs that too. The server's accounts come from elsewhere,
LevelDB's rounded totals, so a mistake in either shows against the other.
"""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_EVENT = re.compile(
    rb"table #(?P<written>\d+)(?:@\d+: \d+ keys,|:) (?P<size>\d+) bytes"
    rb"|Delete type=2 #(?P<deleted>\d+)"
    rb"|Compacted \d+@"
)


class TableIo(NamedTuple):
    """One whole table, written or read."""

    write: bool
    size_bytes: int


class TableLog:
    """Follows the LevelDB in a folder from now on."""

    def __init__(self, folder: Path) -> None:
        self.compactions = 0
        self._path = folder / "LOG"
        self._inode = self._offset = 0
        self._new_lines()
        self._sizes: dict[int, int] = {}
        for table in folder.glob("*.ldb"):
            with contextlib.suppress(OSError, ValueError):
                self._sizes[int(table.stem)] = table.stat().st_size

    def new_ios(self) -> Iterator[TableIo]:
        """Yield what has been done since this was last called."""
        for event in _EVENT.finditer(self._new_lines()):
            if event["written"]:
                size_bytes = self._sizes[int(event["written"])] = int(event["size"])
                yield TableIo(True, size_bytes)
            elif event["deleted"]:
                yield TableIo(False, self._sizes.pop(int(event["deleted"]), 0))
            else:
                self.compactions += 1

    def _new_lines(self) -> bytes:
        try:
            status = self._path.stat()
            if status.st_ino != self._inode:  # Each opening starts a new file.
                self._inode, self._offset = status.st_ino, 0
            if status.st_size == self._offset:
                return b""
            with self._path.open("rb") as file:
                file.seek(self._offset)
                text = file.read()
        except OSError:  # It is being replaced, or the real disk is failing.
            return b""
        lines = text[: text.rfind(b"\n") + 1]
        self._offset += len(lines)
        return lines
