"""The bytes of a connection, left unparsed until its tenant's turn."""

from msgpack import UnpackException, unpackb

from microfuge.core.net.frames import Message, ProtocolError
from microfuge.dataserver import wire

_HEADER_BYTES = 4
_SMALL_FRAME_BYTES = 256
_MAX_FIELDS = wire.MAX_KEYS + 2


class Inbox:
    """Takes frames apart one at a time, and can tell without parsing whether one is whole."""

    def __init__(self, max_frame_bytes: int) -> None:
        self.max_frame_bytes = max_frame_bytes
        self.size_bytes = 0
        self._buffer = bytearray()
        self._start = 0

    def feed(self, data: bytes) -> None:
        if self._start:
            self._drop_taken()
        self._buffer += data
        self.size_bytes += len(data)

    def next_bytes(self) -> int:
        """How much must be here for the next frame to be whole."""
        if self.size_bytes < _HEADER_BYTES:
            return _HEADER_BYTES
        length = 0
        for at in range(self._start, self._start + _HEADER_BYTES):
            length = length << 8 | self._buffer[at]
        if length > self.max_frame_bytes:
            raise ProtocolError(f"a frame is larger than {self.max_frame_bytes} bytes")
        return _HEADER_BYTES + length

    def pop(self) -> Message | None:
        """Return the next message, if it is whole."""
        size_bytes = self.next_bytes()
        if self.size_bytes < size_bytes:
            return None
        body = self._buffer[self._start + _HEADER_BYTES : self._start + size_bytes]
        self._start += size_bytes
        self.size_bytes -= size_bytes
        if self._start > self.size_bytes:
            self._drop_taken()
        try:
            # Nested arrays would make many times their size in objects, and no request has any.
            message = unpackb(
                body,
                max_array_len=_MAX_FIELDS,
                max_map_len=0,
                max_ext_len=0,
                list_hook=_flat if size_bytes > _SMALL_FRAME_BYTES else None,
            )
        except (ValueError, UnpackException):
            message = None
        if not isinstance(message, list):
            raise ProtocolError(
                f"a frame is not a flat msgpack array of up to {_MAX_FIELDS} fields"
            )
        return message

    def _drop_taken(self) -> None:
        del self._buffer[: self._start]
        self._start = 0


def _flat(fields: Message) -> Message:
    if not (fields and isinstance(fields[0], str)):
        raise ValueError
    for field in fields:
        if isinstance(field, (list, dict)):
            raise ValueError
    return fields
