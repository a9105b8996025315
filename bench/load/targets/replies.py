"""Splits a memcached server's bytes into replies, meta and classic."""

from typing import NamedTuple

from microfuge.core.record import MAX_VALUE_BYTES

MAX_LINE_BYTES = 8192


class Reply(NamedTuple):
    words: list[bytes]
    """Of its last line, or of `VA`'s."""
    values: list[bytes]


class ReplyParser:
    def __init__(self) -> None:
        self._unread = bytearray()
        self._values: list[bytes] = []

    def feed(self, data: bytes) -> list[Reply]:
        """Return the replies that `data` completes, or raise `ValueError`."""
        unread = self._unread
        unread += data
        replies = []
        start = 0
        while (line_end := unread.find(b"\r\n", start, start + MAX_LINE_BYTES)) >= 0:
            words = bytes(unread[start:line_end]).split()
            end = line_end + 2
            if not words:
                raise ValueError("an empty line")
            if words[0] in (b"VA", b"VALUE"):
                value_end = end + _length(words)
                if len(unread) < value_end + 2:
                    break
                if not unread.startswith(b"\r\n", value_end):
                    raise ValueError("a value of the wrong length")
                self._values.append(bytes(unread[end:value_end]))
                end = value_end + 2
            elif words[0] == b"STAT":
                self._values.append(b" ".join(words[1:]))
            start = end
            if words[0] not in (b"VALUE", b"STAT"):
                replies.append(Reply(words, self._values))
                self._values = []
        if line_end < 0 and len(unread) - start >= MAX_LINE_BYTES:
            raise ValueError("a line with no end")
        del unread[:start]
        return replies


def _length(words: list[bytes]) -> int:
    place = 1 if words[0] == b"VA" else 3
    if len(words) <= place or not words[place].isdigit() or int(words[place]) > MAX_VALUE_BYTES:
        raise ValueError("a value with a bad length")
    return int(words[place])
