"""The server's side of one TLS connection, as bytes in and bytes out.

The event loop's own TLS is not used, since it throws away what it has received and not yet handed
over when the client hangs up. That would be the end of a bulk write.
"""

import contextlib
import ssl

RECORD_BYTES = 16 * 1024  # the most that one TLS record holds


class TlsSession:
    """After any call, `outgoing` may hold records for the client."""

    def __init__(self, context: ssl.SSLContext) -> None:
        self.established = False
        self.ended = False
        """The client has said goodbye, or has sent what is not TLS."""
        self.mid_record = False
        self.outgoing = ssl.MemoryBIO()
        self._incoming = ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self.outgoing, server_side=True)

    def decrypt(self, records: bytes) -> bytes:
        """Return all that can be read so far, including what came before a fault."""
        if self.ended:
            return b""
        self._incoming.write(records)
        self.mid_record = False
        pieces = []
        try:
            if not self.established:
                self._tls.do_handshake()
                self.established = True
            while self._incoming.pending and not self.ended:
                pieces.append(self._tls.read(RECORD_BYTES))
                self.ended = not pieces[-1]
        except ssl.SSLWantReadError:
            self.mid_record = True
        except ssl.SSLError:
            self.ended = True
        return b"".join(pieces)

    def encrypt(self, data: bytes) -> None:
        try:
            self._tls.write(data)
        except ssl.SSLError:
            self.ended = True

    def close(self) -> None:
        """Say goodbye, without waiting for the client to."""
        if self.established:
            with contextlib.suppress(ssl.SSLError):
                self._tls.unwrap()
