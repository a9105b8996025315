"""A real store that keeps its data over a restart, gateways on it, and a bare client."""

import asyncio
import tempfile
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import (
    AbstractContextManager,
    AsyncExitStack,
    ExitStack,
    asynccontextmanager,
    closing,
    contextmanager,
)
from functools import partial
from pathlib import Path
from typing import NamedTuple

import asyncpg
from redis.asyncio import Redis

from microfuge.bench.scenarios.database import server as postgres
from microfuge.bench.scenarios.harness import processes
from microfuge.core.units import Address


class Restartable(ABC):
    """A store on a port of its own. Stopping it is a crash."""

    url: str

    def __init__(self) -> None:
        self.address = processes.free_address()
        self._running = AsyncExitStack()

    @abstractmethod
    def folder(self) -> AbstractContextManager[Path]:
        """Make the place for its data."""

    @abstractmethod
    async def start(self, folder: Path) -> None:
        """Return once it takes connections."""

    @abstractmethod
    async def cut_feeds(self) -> None:
        """Close every connection that a gateway listens on."""

    async def stop(self) -> None:
        await self._running.aclose()


class RealRedis(Restartable):
    def __init__(self) -> None:
        super().__init__()
        self.url = f"redis://{self.address}"

    @contextmanager
    def folder(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(prefix="mfbench-") as name:
            yield Path(name)

    async def start(self, folder: Path) -> None:
        flags = "--dir", folder, "--appendonly", "yes", "--appendfsync", "no"
        command = processes.redis_command(self.address.port, *flags)
        is_ready = partial(processes.accepts, self.address)
        await self._running.enter_async_context(processes.running("Redis", command, is_ready))

    async def cut_feeds(self) -> None:
        async with Redis.from_url(self.url) as admin:
            for client in await admin.client_list():
                if "t" in client["flags"]:
                    await admin.client_kill_filter(_id=client["id"])


class RealPostgres(Restartable):
    def __init__(self) -> None:
        super().__init__()
        self.url = f"postgresql://{postgres.SUPERUSER}@{self.address}/postgres"

    def folder(self) -> AbstractContextManager[Path]:
        return postgres.data_folder()

    async def start(self, folder: Path) -> None:
        server = postgres.postgres(folder, self.address.port, ["synchronous_commit=on"])
        # In a thread, a child would die with it. The readers stand still meanwhile.
        self._running.enter_context(server)

    async def cut_feeds(self) -> None:
        admin = await asyncpg.connect(self.url)
        try:
            await admin.execute(
                "select pg_terminate_backend(pid) from pg_stat_activity"
                " where query = 'select' or query like 'LISTEN%'"
            )
        finally:
            await admin.close()


class Gateway(NamedTuple):
    address: Address
    pid: int


@asynccontextmanager
async def gateways(url: str, count: int, *, feed: bool = True) -> AsyncIterator[list[Gateway]]:
    """Run gateways with the default settings, but for `store.feed`."""
    text = f'[store]\nurl = "{url}"\nfeed = {str(feed).lower()}\n'
    async with AsyncExitStack() as stack:
        settings = Path(stack.enter_context(tempfile.TemporaryDirectory()), "gateway.toml")
        await asyncio.to_thread(settings.write_text, text)
        started = []
        for _ in range(count):
            address = processes.free_address()
            flags = "--config", settings, "--listen", address
            command = [*processes.MICROFUGE, "serve", *flags]
            running = processes.running("a gateway", command, partial(processes.accepts, address))
            started.append(Gateway(address, await stack.enter_async_context(running)))
        yield started


class Client:
    """One connection, for keys whose values are numbers. It waits for as long as a reply takes."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer

    async def ask(self, commands: bytes) -> bytes:
        """Return all the replies."""
        self._writer.write(commands + b"mn\r\n")
        return (await self._reader.readuntil(b"MN\r\n"))[:-4]

    async def set(self, key: bytes, number: int) -> bool:
        """Say whether it was acknowledged."""
        value = b"%d" % number
        return await self.ask(b"ms %b %d\r\n%b\r\n" % (key, len(value), value)) == b"HD\r\n"

    async def get(self, keys: Sequence[bytes]) -> list[int | None]:
        """An absent key is 0, and a failed read None."""
        reply = await self.ask(b"".join(b"mg %b v\r\n" % key for key in keys))
        lines = iter(reply.splitlines())
        return [
            int(next(lines)) if line.startswith(b"VA") else 0 if line == b"EN" else None
            for line in lines
        ]


@asynccontextmanager
async def clients(addresses: Sequence[Address]) -> AsyncIterator[list[Client]]:
    """Connect to each address."""
    with ExitStack() as stack:
        opened = []
        for address in addresses:
            reader, writer = await asyncio.open_connection(*address, limit=1 << 24)
            opened.append(Client(reader, stack.enter_context(closing(writer))))
        yield opened
