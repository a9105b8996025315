"""Tells how long a trace is without reading it, so that one past the limit is refused at once."""

import os
from collections.abc import Callable
from pathlib import Path

from microfuge.core.files import unpacker_of

# Evenly spread, these put a plain file's rows within a fraction of a percent.
_WINDOWS, _WINDOW_BYTES = 1024, 4 << 10
_MARGIN = 1.01
# A packed file can only be read from its start, which may be unlike the rest by this factor.
_PACKED_DOUBT = 2
_PACKED_BLOCK_BYTES = 1 << 20
# The unpacker reads ahead, so its place in the file means little until it has read far more.
_PACKED_SAMPLE_BYTES = 1 << 20


def is_longer(path: Path, most_rows: int, rows_in: Callable[[bytes], float]) -> bool:
    """Say whether the file clearly has more rows than this. A pipe cannot be looked at twice."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        if (unpack := unpacker_of(file.peek(8))) is None:
            stride = max(size // _WINDOWS, _WINDOW_BYTES)
            starts = range((stride - _WINDOW_BYTES) // 2, size, stride)
            sample = b"".join(os.pread(file.fileno(), _WINDOW_BYTES, at) for at in starts)
            return rows_in(sample) * size > _MARGIN * most_rows * len(sample)
        rows = 0.0
        with unpack(file) as unpacked:
            while block := unpacked.read(_PACKED_BLOCK_BYTES):
                rows += rows_in(block)
                if rows > _MARGIN * most_rows:
                    return True
                share = rows * size / file.tell() / most_rows
                if (
                    file.tell() > _PACKED_SAMPLE_BYTES
                    and not 1 / _PACKED_DOUBT < share < _PACKED_DOUBT
                ):
                    return share > 1
    return False
