"""The bytes of a connection, left unparsed until its tenant's turn."""

import msgpack

from microfuge.core.net.frames import HEADER_BYTES, Decoder, Message, ProtocolError
from microfuge.dataserver import wire

_SMALL_FRAME_BYTES = 256
_MAX_FIELDS = wire.MAX_KEYS + 2


class Inbox(Decoder):
    def __len__(self) -> int:
        return len(self._buffer)

    def next_bytes(self) -> int:
        """How much must be here for the next frame to be whole."""
        length = int.from_bytes(self._buffer[:HEADER_BYTES])
        if len(self._buffer) < HEADER_BYTES:
            return HEADER_BYTES
        if length > self.max_frame_bytes:
            raise ProtocolError(f"a frame is larger than {self.max_frame_bytes} bytes")
        return HEADER_BYTES + length

    def pop(self) -> tuple[Message, int] | None:
        """Return the next message and its size, if it is whole."""
        buffer, size = self._buffer, self.next_bytes()
        if len(buffer) < size:
            return None
        body = buffer[HEADER_BYTES:size]
        del buffer[:size]
        try:
            # Nested arrays would make many times their size in objects, and no request has any.
            message = msgpack.unpackb(
                body,
                max_array_len=_MAX_FIELDS,
                max_map_len=0,
                max_ext_len=0,
                list_hook=_flat if size > _SMALL_FRAME_BYTES else None,
            )
        except (ValueError, msgpack.UnpackException):
            message = None
        if not isinstance(message, list):
            raise ProtocolError(
                f"a frame is not a flat msgpack array of up to {_MAX_FIELDS} fields"
            )
        return message, size


def _flat(fields: Message) -> Message:
    if not (fields and isinstance(fields[0], str)) or any(
        isinstance(field, list | dict) for field in fields
    ):
        raise ValueError
    return fields
