import asyncio

from microfuge.cache.server.service import Service

class ClientConnection(asyncio.Protocol):
    service: Service | None
    transport: asyncio.Transport
    received_at: float
    def __init__(self, listener: object) -> None: ...
    def finish(self) -> None: ...
    def abort(self) -> None: ...
