import asyncio

import pytest

from microfuge import Rejected
from microfuge.cache.storage.pool import MemoryPool
from microfuge.cache.storage.table import Table
from microfuge.core.deadlines import NO_DEADLINE
from microfuge.pipeline import Entry, LocalCache, Reads, Writes
from microfuge.pipeline import writes as writes_module
from microfuge.scheduler.local import LocalScheduler, new_queues
from microfuge.scheduler.meter import OutcomeMeter
from tests.support.servers import HeldStore
from tests.support.wire import until


class Pipeline:
    def __init__(self):
        self.store, self.scheduler = HeldStore(), LocalScheduler(new_queues(1, 0.01))
        cache = LocalCache(
            Table(MemoryPool(1 << 20)), fill_ttl=60, absent_ttl=0, max_value_bytes=1024
        )
        self.reads = Reads(cache, meter := OutcomeMeter(), self.scheduler, self.store, 10)
        self.writes = Writes(cache, self.reads, meter, self.scheduler, self.store, 10)


@pytest.mark.parametrize("turns", range(12))
async def test_a_ticket_comes_back_whenever_its_waiter_is_cancelled(turns):
    pipeline = Pipeline()
    first = asyncio.create_task(pipeline.reads.get(b"a", NO_DEADLINE, 10))
    second = asyncio.create_task(pipeline.reads.get(b"b", NO_DEADLINE, 10))
    for _ in range(turns):
        await asyncio.sleep(0)
    second.cancel()
    await first
    pipeline.store.preload(b"c", b"v")
    assert (await pipeline.reads.get(b"c", NO_DEADLINE, 10)).value == b"v"
    stats = pipeline.scheduler.stats()
    assert (stats["tickets_granted"], stats["tickets_waiting"]) == (0, 0)


async def test_a_shared_read_survives_the_waiter_that_began_it():
    pipeline = Pipeline()
    pipeline.store.preload(b"k", b"v")
    pipeline.store.hold("get")
    tasks = [
        asyncio.create_task(pipeline.reads.get(key, NO_DEADLINE, 10)) for key in (b"a", b"k", b"k")
    ]
    await until(lambda: pipeline.store.calls)
    tasks[1].cancel()
    pipeline.store.release()
    assert (await tasks[2]).value == b"v"


async def test_pending_writes_are_bounded(monkeypatch):
    monkeypatch.setattr(writes_module, "MAX_PENDING_BYTES", 10)
    pipeline = Pipeline()
    pipeline.store.hold("put")
    held = asyncio.create_task(pipeline.writes.put(b"a", Entry(bytes(11)), 1))
    await until(lambda: pipeline.store.calls)
    with pytest.raises(Rejected, match="queue full"):
        await pipeline.writes.put(b"b", Entry(b"v"), 1)
    pipeline.store.release()
    await held
    await pipeline.writes.put(b"b", Entry(b"v"), 1)
    assert pipeline.store.peek(b"b").value == b"v"
