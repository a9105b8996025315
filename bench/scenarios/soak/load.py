"""One tenant's callers, which check every answer against the ledger."""

import asyncio
import random
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from microfuge.bench.load.targets.connection import PipelinedConnection
from microfuge.bench.scenarios.soak.ledger import History, Version, explains
from microfuge.clients import Store
from microfuge.core.errors import MicroFugeError, StoreError
from microfuge.core.units import Address

KEYS = 300
COUNTERS = 20
VALUE_BYTES = (100, 8000)
WRITE_SHARE = 0.2
PAUSE_SECONDS = 0.03
ANSWER_SECONDS = 30.0
TTL_SECONDS = 3
TTL_SLACK_SECONDS = 1  # expiry goes by whole seconds


class _Refused(Exception):
    """The server answered with an error, as it may while the store is away."""


async def ask(connection: PipelinedConnection, request: bytes) -> bytes | None:
    """Send a meta command, and return the value in its answer, if any."""
    try:
        async with asyncio.timeout(ANSWER_SECONDS):
            words, values = await connection.send(request + b"\r\n", b"")
    except (StoreError, TimeoutError) as error:
        raise MicroFugeError(f"the gateway hung up or did not answer: {error!r}") from error
    if words[0] == b"SERVER_ERROR" and words[1:] != [b"internal", b"error"]:
        raise _Refused("rejected" if words[1] == b"rejected" else "failed")
    if words[0] not in (b"VA", b"HD", b"EN", b"NF"):
        raise MicroFugeError(f"the gateway answered {b' '.join(words)!r} to {request[:40]!r}")
    return values[0] if values else None


@asynccontextmanager
async def connect(address: Address) -> AsyncIterator[PipelinedConnection]:
    loop = asyncio.get_running_loop()
    _, connection = await loop.create_connection(PipelinedConnection, *address)
    try:
        yield connection
    finally:
        connection.abort()


class Callers:
    def __init__(self, address: Address, deadline: bytes, seed: str) -> None:
        self.address = address
        self.counts = Counter(dict.fromkeys(("reads", "writes", "rejected", "failed"), 0))
        self.wrong: list[bytes] = []
        self.lost: list[bytes] = []
        self._deadline = deadline
        self._rng = random.Random(seed)
        self._keys = [b"%s:%d" % (b"n" if n < COUNTERS else b"v", n) for n in range(KEYS)]
        self._histories = {key: History() for key in self._keys}

    async def fill(self, connection: PipelinedConnection) -> None:
        for key in self._keys:
            await self._attempt(connection, key, write=True)

    async def call_until(self, connection: PipelinedConnection, stop: asyncio.Event) -> None:
        while not stop.is_set():
            key = self._keys[int(KEYS * self._rng.random() ** 2)]
            await self._attempt(connection, key, write=self._rng.random() < WRITE_SHARE)
            await asyncio.sleep(self._rng.uniform(0, 2 * PAUSE_SECONDS))

    async def audit(self, store: Store) -> None:
        """Read every key from the store itself, while no caller runs."""
        for key, history in self._histories.items():
            started_at, record = time.monotonic(), await store.get(key)
            value = record.value if record else None
            if not explains(history.possible, value, started_at, time.monotonic()):
                self.lost.append(key)

    async def _attempt(self, connection: PipelinedConnection, key: bytes, *, write: bool) -> None:
        history = self._histories[key]
        try:
            if write and not history.writing:
                history.writing = True
                try:
                    await self._write(connection, key, history)
                finally:
                    history.writing = False
                self.counts["writes"] += 1
            else:
                await self._read(connection, key, history)
                self.counts["reads"] += 1
        except _Refused as refusal:
            self.counts[str(refusal)] += 1

    async def _read(self, connection: PipelinedConnection, key: bytes, history: History) -> None:
        started_at = time.monotonic()
        with history.reading() as versions:
            value = await ask(connection, b"mg %s v%s" % (key, self._deadline))
        if not explains(versions, value, started_at, time.monotonic()):
            self.wrong.append(key)

    async def _write(self, connection: PipelinedConnection, key: bytes, history: History) -> None:
        draw, counter = self._rng.random(), key.startswith(b"n")
        if counter and draw > 0.3:
            await self._increment(connection, key, history)
            return
        if draw < 0.1:
            version, request = Version(None), b"md " + key
        else:
            value = b"%d" % self._rng.getrandbits(40)
            if not counter:
                value += self._rng.randbytes(self._rng.randint(*VALUE_BYTES))
            ttl = TTL_SECONDS if draw > 0.9 else 0
            version, request = Version(value), b"ms %s %d T%d\r\n%s" % (key, len(value), ttl, value)
            if ttl:
                version.kept_until = time.monotonic() + ttl - TTL_SLACK_SECONDS
        history.send([version])
        await ask(connection, request)
        if draw > 0.9:
            version.gone_by = time.monotonic() + TTL_SECONDS + TTL_SLACK_SECONDS
        history.acknowledge(version)

    async def _increment(
        self, connection: PipelinedConnection, key: bytes, history: History
    ) -> None:
        before = {each.value for each in history.possible}
        after = {value and b"%d" % (int(value) + 1) for value in before}
        history.send([*map(Version, after - before)])
        value = await ask(connection, b"ma %s v" % key)
        if value not in after:
            self.wrong.append(key)
        if value is not None:
            history.acknowledge(Version(value))
