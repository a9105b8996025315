"""Relays in front of each node, and between it and etcd, which can cut any one link."""

import asyncio
import contextlib

from microfuge.core.net.frames import Decoder
from microfuge.core.units import Address

ETCD, CLIENT = "etcd", "client"


class Network:
    """A cut link is silent, as a real one is. What was sent over it arrives once it heals."""

    def __init__(self):
        self.numbers = {}
        """Each node's number, by its name in the map."""
        self._cut = set()
        self._healed = asyncio.Event()
        self._servers = []
        self._links = set()

    async def relay(self, target, near, far=None):
        """Return an address for `target`, at the end `near`. Without `far`, the hello tells."""

        def accept(reader, writer):
            self._links.add(
                link := asyncio.create_task(self._link(reader, writer, target, near, far))
            )
            link.add_done_callback(self._links.discard)
            link.add_done_callback(lambda _: writer.close())

        self._servers.append(await asyncio.start_server(accept, "127.0.0.1", 0))
        return Address(*self._servers[-1].sockets[0].getsockname())

    @contextlib.contextmanager
    def cut(self, one, *others):
        pairs = {frozenset((one, other)) for other in others}
        self._cut |= pairs
        try:
            yield
        finally:
            self._cut -= pairs
            self._healed.set()
            self._healed = asyncio.Event()

    def reset(self):
        for link in self._links:
            link.cancel()

    async def close(self):
        for server in self._servers:
            server.close()
        self.reset()
        await asyncio.gather(*self._links, return_exceptions=True)

    async def _link(self, reader, writer, target, near, far):
        with contextlib.suppress(OSError):
            first = await reader.read(65536)
            pair = near, _caller(first) if far is None else far
            from_target, to_target = await asyncio.open_connection(*target)
            await asyncio.gather(
                self._pass(reader, to_target, pair, first), self._pass(from_target, writer, pair)
            )

    async def _pass(self, reader, writer, pair, data=b""):
        with contextlib.suppress(OSError, RuntimeError), contextlib.closing(writer):
            while True:
                data = data or await reader.read(65536)
                while frozenset(self.numbers.get(end, end) for end in pair) in self._cut:
                    await self._healed.wait()
                if not data:
                    return
                writer.write(data)
                await writer.drain()
                data = b""


def _caller(first):
    decoder = Decoder(65536)
    decoder.feed(first)
    match next(iter(decoder), None):
        case ["peer", _, name, _]:
            return name
    return CLIENT
