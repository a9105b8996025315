import asyncio
import ssl

from microfuge.cache.server.service import Service

class ClientConnection(asyncio.Protocol):
    service: Service | None
    transport: asyncio.Transport
    received_at: float
    def __init__(self, listener: object, tls_context: ssl.SSLContext | None = None) -> None: ...
    def finish(self) -> None: ...
    def abort(self) -> None: ...
