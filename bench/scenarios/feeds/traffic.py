"""Reads and writes through every gateway, and how out of date each value read was.

A key's values count upwards, one write at a time. A read of n is out of date by the time from the
acknowledgement of the next write that succeeded to the moment at which the read was sent.
"""

import asyncio
import itertools
import random
import time
from bisect import bisect_right
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from microfuge.bench.scenarios.feeds.deployment import Client, clients
from microfuge.core.units import Address

KEYS = [b"mfbench:%d" % number for number in range(1500)]
"""Each is written about every 8 s, so that a lost change shows before the next one hides it."""
READS_AT_ONCE, READ_EVERY_SECONDS = 10, 0.005
WRITE_EVERY_SECONDS = 0.015


class Traffic:
    """One reader and one writer for each gateway."""

    def __init__(self, seed: int) -> None:
        self.reads = self.writes = self.failed = 0
        self.most_out_of_date = 0.0
        self._chance = random.Random(seed)
        self._acknowledged: dict[bytes, list[tuple[int, float]]] = {key: [] for key in KEYS}

    @asynccontextmanager
    async def running(self, addresses: Sequence[Address]) -> AsyncIterator[None]:
        """Every key has been written, and read through every gateway, when the block starts."""
        async with clients(addresses) as readers, clients(addresses) as writers:
            for key in KEYS:
                await self._write(writers[0], key, 1)
            for reader in readers:
                await reader.get(KEYS)
            self.writes = 0
            work = [*map(self._keep_reading, readers)]
            work += [self._keep_writing(x, KEYS[n :: len(writers)]) for n, x in enumerate(writers)]
            async with asyncio.TaskGroup() as group:
                tasks = [*map(group.create_task, work)]
                yield
                for task in tasks:
                    task.cancel()

    def note_read(self, key: bytes, number: int, sent_at: float) -> None:
        """Judge a value against the writes that were acknowledged."""
        self.reads += 1
        writes = self._acknowledged[key]
        if (later := bisect_right(writes, number, key=lambda write: write[0])) < len(writes):
            self.most_out_of_date = max(self.most_out_of_date, sent_at - writes[later][1])

    async def _keep_reading(self, client: Client) -> None:
        while True:
            keys, sent_at = self._chance.sample(KEYS, READS_AT_ONCE), time.monotonic()
            for key, number in zip(keys, await client.get(keys), strict=True):
                if number is None:
                    self.failed += 1
                else:
                    self.note_read(key, number, sent_at)
            await asyncio.sleep(sent_at + READ_EVERY_SECONDS - time.monotonic())

    async def _keep_writing(self, client: Client, keys: Sequence[bytes]) -> None:
        for number in itertools.count(2):
            await self._write(client, self._chance.choice(keys), number)
            await asyncio.sleep(WRITE_EVERY_SECONDS)

    async def _write(self, client: Client, key: bytes, number: int) -> None:
        if await client.set(key, number):
            self.writes += 1
            self._acknowledged[key].append((number, time.monotonic()))
