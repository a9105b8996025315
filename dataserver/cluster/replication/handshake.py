"""How two nodes show each other that they hold the cluster's token, without sending it.

    -> ["peer", 1, caller, nonce]
    <- ["challenge", nonce]
    -> ["proof", mac]
    <- ["welcome", mac, tenants]

Each HMAC covers its side, the cluster, both names and both nonces, so none can be replayed or
reflected. It does not protect what follows from someone on the path: that takes TLS.
"""

import hmac
from typing import NamedTuple

from microfuge.core.net.frames import ProtocolError, encode

VERSION = 1
NONCE_BYTES = 16


class Identity(NamedTuple):
    node: str
    cluster: str
    partitions: int


class Handshake(NamedTuple):
    token: bytes
    cluster: str
    caller: str
    called: str
    nonces: tuple[bytes, bytes]

    def proof(self, side: str) -> bytes:
        signed = encode(side, VERSION, self.cluster, self.caller, self.called, *self.nonces)
        return hmac.digest(self.token, signed, "sha256")

    def check(self, side: str, proof: bytes) -> None:
        if not hmac.compare_digest(self.proof(side), proof):
            raise ProtocolError("the cluster's token is wrong, or this is another node")
