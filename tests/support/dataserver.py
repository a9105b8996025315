"""A dataserver in its own process or in the test's event loop, and a bare client for it."""

import asyncio
import contextlib
import tempfile
from functools import partial

from microfuge.clients import open_store
from microfuge.core.net.frames import Decoder, encode
from microfuge.core.settings import Settings
from microfuge.dataserver import wire
from microfuge.dataserver.server.server import DataServer
from tests.support import wire as text_protocol
from tests.support.processes import MICROFUGE, free_port, running


@contextlib.contextmanager
def dataserver_process(*flags, port=None, folder=None, **options):
    port = port or free_port()
    with tempfile.TemporaryDirectory() as scratch:
        own = ["--listen", f"127.0.0.1:{port}", "--data-dir", folder or scratch]
        with running([*MICROFUGE, "dataserver", *own, *flags], port, **options) as server:
            yield server


def dataserver(folder, tenants=None, *, server=None, scheduling=None, **own):
    """`tenants` maps names to their settings. Each one's token is `secret-` and its name."""
    own = {"listen": "127.0.0.1:0", "data_dir": str(folder)} | own
    tenants = {
        name: {"token": f"secret-{name}"} | each for name, each in (tenants or {"a": {}}).items()
    }
    document = {"dataserver": own, "tenants": tenants, "server": server or {}}
    return DataServer(Settings.model_validate(document), scheduling)


def store_of(server, tenant="a"):
    return open_store(f"dataserver://{tenant}:secret-{tenant}@{server.address}")


until = partial(text_protocol.until, timeout=30)


class Bare:
    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer
        self._decoder = Decoder(wire.MAX_FRAME_BYTES)

    def send(self, *fields):
        self.writer.write(encode(*fields))

    async def receive(self):
        """The next message, or None once the server has hung up."""
        while (message := next(iter(self._decoder), None)) is None:
            try:
                data = await self.reader.read(1 << 16)
            except ConnectionError:
                return None
            if not data:
                return None
            self._decoder.feed(data)
        return message


@contextlib.asynccontextmanager
async def bare(server, tenant="a"):
    client = Bare(*await asyncio.open_connection(*server.address))
    try:
        if tenant:
            client.send("hello", wire.SERVICE, wire.VERSION, tenant, b"secret-" + tenant.encode())
            assert await client.receive() == ["welcome", wire.VERSION]
        yield client
    finally:
        client.writer.transport.abort()
