"""The store behind a system under test: real Redis, or the emulated one."""

import asyncio
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from typing import NamedTuple

import hiredis

from microfuge.bench.scenarios.harness import processes
from microfuge.bench.simulator.store import StoreModel
from microfuge.core.errors import StoreError
from microfuge.core.units import Address

# Long enough for a queue in front of the store to send its next call.
QUIET_SECONDS = 0.05


class Usage(NamedTuple):
    calls: int
    busy_seconds: float
    backlog_seconds: float


class BackingStore:
    """A store that runs at its own speed."""

    def __init__(self, address: Address) -> None:
        self.address = address
        self.url = f"redis://{address}"

    async def emulate(self, model: StoreModel, seed: str = "", made_up_bytes: int = 0) -> None:
        """Change the timing. With `made_up_bytes`, every key has a value of that size."""

    async def usage(self) -> Usage | None:
        return None

    async def drain(self) -> None:
        """Wait until work left over from a run has ended."""
        while before := await self.usage():
            await asyncio.sleep(before.backlog_seconds + QUIET_SECONDS)
            if (after := await self.usage()) and after.calls == before.calls:
                return


class EmulatedStore(BackingStore):
    async def emulate(
        self, model: StoreModel, seed: str = "", made_up_bytes: int = 0, *, by_key: bool = False
    ) -> None:
        await self._ask("EMULATE", *model, seed, made_up_bytes, int(by_key))

    async def usage(self, prefix: bytes = b"") -> Usage:
        calls, busy_seconds, backlog_seconds = (await self._ask("USAGE", prefix)).split()
        return Usage(int(calls), float(busy_seconds), float(backlog_seconds))

    async def _ask(self, *command: str | bytes | float) -> bytes:
        try:
            reader, writer = await asyncio.open_connection(*self.address)
            with closing(writer):
                writer.write(hiredis.pack_command(command))  # type: ignore[arg-type]
                return (await reader.readuntil(b"\r\n"))[1:]
        except (OSError, EOFError):
            raise StoreError("the emulated store has stopped") from None


@asynccontextmanager
async def start_store(*, emulated: bool) -> AsyncIterator[BackingStore]:
    server: processes.Server
    if emulated:
        command = [sys.executable, "-m", f"{__package__}.emulated_store", processes.HOST]
        server = processes.server("the emulated store", lambda port: [*command, str(port)])
    else:
        server = processes.redis()
    async with server as address:
        yield EmulatedStore(address) if emulated else BackingStore(address)
