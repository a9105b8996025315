"""The one place that turns a user's file into text."""

import bz2
import codecs
import gzip
import io
import itertools
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from microfuge.core.errors import SettingsError

MAX_FILE_BYTES = 16 * 1024 * 1024
MAX_LINE_CHARACTERS = 65_536
NOT_TEXT = re.compile("[\0-\x08\udc80-\udcff\ufffd]")

_COMPRESSED: dict[bytes, Callable[[io.BufferedReader], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_UNREADABLE = {b"\x28\xb5\x2f\xfd": "run `zstd -d` on it", b"PK\3\4": "unzip it or save it as CSV"}


def encoding_of(start: bytes) -> str:
    """Name the encoding that a file's first bytes show. Windows tools often write UTF-16."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if start[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if start[:1] == b"\0" else "utf-8-sig"


def read_text(path: Path, max_bytes: int = MAX_FILE_BYTES, comment: str = r"\s*#") -> str:
    """Return the file's text with plain line ends, or raise `SettingsError`.

    An old code page cannot be told from another, so it is let pass only where it cannot matter:
    in a comment, which a line has from the end of a match of `comment`.
    """
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise SettingsError(f"{path}: {error.strerror}") from None
    if len(data) > max_bytes:
        raise SettingsError(f"{path}: larger than {max_bytes >> 20}MB")
    text = data.decode(encoding_of(data), "replace").replace("\r\n", "\n").replace("\r", "\n")
    for number, line in enumerate(text.split("\n") if "\ufffd" in text else (), start=1):
        readable, damage, _ = line.partition("\ufffd")
        if damage and not re.match(comment, readable):
            raise SettingsError(f"{path}, line {number}: not UTF-8; save the file as UTF-8")
    return text


@contextmanager
def open_unpacked(path: Path) -> Iterator[io.BufferedReader]:
    """Open a file of any size, plain or compressed. Failing to read it raises `SettingsError`."""
    try:
        with ExitStack() as stack:
            file = stack.enter_context(path.open("rb"))
            start = file.peek(8)
            for magic, advice in _UNREADABLE.items():
                if start.startswith(magic):
                    raise SettingsError(f"{path}: only gzip, xz and bzip2 are unpacked; {advice}")
            if unpack := unpacker_of(start):
                file = stack.enter_context(io.BufferedReader(unpack(file)))
            yield file
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or "the compressed data is damaged or cut short"
        raise SettingsError(f"{path}: {cause}") from None


def unpacker_of(start: bytes) -> Callable[[io.BufferedReader], Any] | None:
    """Return what unpacks a file with these first bytes, if it is compressed."""
    return next((each for magic, each in _COMPRESSED.items() if start.startswith(magic)), None)


def read_lines(
    path: Path, file: io.BufferedReader, advice: str = "save it as UTF-8"
) -> Iterator[str]:
    """Return the lines, with their ends. One that is not text raises `SettingsError`."""
    return itertools.chain.from_iterable(_blocks_of_lines(path, file, advice))


def _may_not_be_text(block: str) -> bool:
    """Look for what `NOT_TEXT` would find in decoded text, ten times as fast."""
    return "\ufffd" in block or any(chr(control) in block for control in range(9))


def _blocks_of_lines(path: Path, file: io.BufferedReader, advice: str) -> Iterator[list[str]]:
    # Replacing, and then looking for the mark, finds the line that a strict decoder would not.
    with io.TextIOWrapper(file, encoding_of(file.peek(4)), errors="replace") as text:
        before = 0
        while block := text.read(MAX_LINE_CHARACTERS) + text.readline(MAX_LINE_CHARACTERS):
            # Files that were joined have a byte-order mark each.
            lines = io.StringIO(block.replace("\ufeff", "")).readlines()
            if _may_not_be_text(block) or max(map(len, lines), default=0) >= MAX_LINE_CHARACTERS:
                for number, line in enumerate(lines, start=before + 1):
                    if NOT_TEXT.search(line):
                        raise SettingsError(f"{path}, line {number}: not UTF-8 text; {advice}")
                    if len(line) >= MAX_LINE_CHARACTERS:
                        raise SettingsError(f"{path}, line {number}: too long")
            before += len(lines)
            yield lines
