"""Callers that record everything that they ask and are told."""

import asyncio
import contextlib
import itertools
import random
import time
from collections import Counter

from microfuge.core.errors import OutcomeUnknown, StoreError
from microfuge.core.record import Record
from tests.dataserver.cluster.faults.history import FAILED, OK, UNKNOWN, Call

TENANTS = ("a", "b")
HOT_KEYS = 24
MOST_UNKNOWN = 3
"""A key is retired after so many unknown outcomes, since each one slows the checker."""
BALLAST_KEYS, BALLAST_BYTES = 200, 2048
PAUSE_SECONDS = 0.02
TIMEOUT_SECONDS = 8.0


class Load:
    """A key's first letter is its tenant. `stores` maps each tenant to its store."""

    def __init__(self, seed):
        self.calls = []
        self.started_at = time.monotonic()
        self._seed = seed
        self._numbers = itertools.count()
        self._hot = [self._new_key("hot") for _ in range(HOT_KEYS)]
        self._unknown = Counter()
        self._may_work = asyncio.Event()
        self._may_work.set()
        self._working = 0

    def now(self):
        return time.monotonic() - self.started_at

    async def add_ballast(self, stores):
        """So that a copy lasts long enough to be cut short."""
        keys = [self._new_key("ballast") for _ in range(BALLAST_KEYS)]
        await asyncio.gather(*(self.call(stores, "put", key, new=key) for key in keys))

    @contextlib.asynccontextmanager
    async def paused(self):
        """No write is under way during the block."""
        self._may_work.clear()
        try:
            while self._working:
                await asyncio.sleep(PAUSE_SECONDS)
            yield
        finally:
            self._may_work.set()

    async def work(self, stores, number):
        """Fight over the hot keys, and write others once, where a loss cannot be covered up."""
        rng, seen = random.Random(f"{self._seed} worker {number}"), {}
        while await self._may_work.wait():
            self._working += 1
            key, new = rng.choice(self._hot), f"v{next(self._numbers)}"
            match rng.choices(["get", "put", "swap", "delete", "once"], [6, 4, 3, 1, 2])[0]:
                case "get":
                    via = rng.choice(stores[key[0]].read_nodes(key.encode()))
                    seen[key] = (await self.call(stores, "get", key, via=via)).result
                case "swap":
                    if rng.random() < 0.7:
                        seen[key] = (await self.call(stores, "get", key)).result
                    await self.call(stores, "swap", key, new=new, old=seen.get(key))
                case "put":
                    await self.call(stores, "put", key, new=new)
                case "delete":
                    await self.call(stores, "delete", key)
                case "once":
                    await self.call(stores, "put", self._new_key("once"), new=new)
            self._working -= 1
            await asyncio.sleep(rng.uniform(0, PAUSE_SECONDS))

    async def probe(self, stores, name):
        """Read from one node whatever the map says, and go on asking while it is frozen."""
        rng = random.Random(f"{self._seed} probe {name}")
        async with asyncio.TaskGroup() as group:
            while True:
                group.create_task(self.call(stores, "get", rng.choice(self._hot), via=name))
                await asyncio.sleep(rng.uniform(0, PAUSE_SECONDS))

    async def call(self, stores, kind, key, **fields):
        call = Call(key, kind, self.now(), 0, UNKNOWN, **fields)
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                call = call._replace(outcome=OK, result=await _send(stores[key[0]], call))
        except (OutcomeUnknown, TimeoutError):
            pass
        except StoreError:
            call = call._replace(outcome=FAILED)
        finally:
            self.calls.append(call := call._replace(ended=self.now()))
        self._unknown[key] += call.outcome == UNKNOWN and kind != "get"
        if self._unknown[key] >= MOST_UNKNOWN and key in self._hot:
            self._hot[self._hot.index(key)] = self._new_key("hot")
        return call

    def _new_key(self, kind):
        number = next(self._numbers)
        return f"{TENANTS[number % len(TENANTS)]}:{kind}{number}"


async def _send(store, call):
    key = call.key.encode()
    match call.kind:
        case "get":
            record = await (store.get_from(call.via, key) if call.via else store.get(key))
            return record and record.value.decode().rstrip()
        case "put":
            padded = call.new.ljust(BALLAST_BYTES if "ballast" in call.key else 0)
            return await store.put(key, padded.encode())
        case "delete":
            return await store.delete(key)
    return await store.swap(key, call.old and Record(call.old.encode()), Record(call.new.encode()))
