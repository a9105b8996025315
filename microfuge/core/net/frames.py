"""Our own wire format, without I/O: a 4-byte big-endian length, then a msgpack array."""

from collections.abc import Callable, Iterator
from typing import Any

import msgpack

from microfuge.core.errors import MicroFugeError

HEADER_BYTES = 4
MAX_ELEMENTS = 4096
KEPT_PACKER_BYTES = 256 * 1024
"""A packer's buffer never shrinks, so one that has made a larger body is dropped."""

Message = list[Any]


class ProtocolError(MicroFugeError):
    """The peer sent something that cannot be followed, or refused us."""


_idle_packers: list[Callable[[object], bytes]] = []


def pack(value: object) -> bytes:
    """As msgpack. Packers are kept, since making one costs more than using it."""
    try:
        packer = _idle_packers.pop()
    except IndexError:
        packer = msgpack.Packer().pack
    body = packer(value)
    if len(body) <= KEPT_PACKER_BYTES:
        _idle_packers.append(packer)
    return body


def encode(*fields: object) -> bytes:
    body = pack(fields)
    return len(body).to_bytes(HEADER_BYTES) + body


class Decoder:
    def __init__(self, max_frame_bytes: int) -> None:
        self.max_frame_bytes = max_frame_bytes
        self._buffer = bytearray()

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def __iter__(self) -> Iterator[Message]:
        """Yield the whole messages so far. An oversized one is refused by its header alone."""
        buffer = self._buffer
        while len(buffer) >= HEADER_BYTES:
            length = int.from_bytes(buffer[:HEADER_BYTES])
            if length > self.max_frame_bytes:
                raise ProtocolError(f"a frame is larger than {self.max_frame_bytes} bytes")
            if len(buffer) < HEADER_BYTES + length:
                return
            body = buffer[HEADER_BYTES : HEADER_BYTES + length]
            del buffer[: HEADER_BYTES + length]
            yield _unpack(body)


def _unpack(body: bytearray) -> Message:
    try:
        message = msgpack.unpackb(body, max_array_len=MAX_ELEMENTS, max_map_len=0, max_ext_len=0)
    except (ValueError, msgpack.UnpackException):
        message = None
    if not (isinstance(message, list) and message and isinstance(message[0], str)):
        raise ProtocolError("a frame is not a msgpack array that starts with a name")
    return message
