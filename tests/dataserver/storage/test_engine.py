import asyncio
import threading
import time

import pytest

from microfuge.core.errors import StoreError
from microfuge.core.record import Record
from microfuge.dataserver.storage import engine as engine_module
from microfuge.dataserver.storage.database import Database
from microfuge.dataserver.storage.engine import Engine, steady_clock
from tests.support.processes import wait_until

V = Record(b"v")


class SlowDisk(Database):
    """Holds every get and write in its thread until `go` is set."""

    def __init__(self, path):
        super().__init__(path)
        self.busy, self.go = threading.Semaphore(0), threading.Event()
        self.syncs = 0

    def get(self, key, now_ms):
        self._hold()
        return super().get(key, now_ms)

    def write(self, entries):
        self._hold()
        self.syncs += 1
        super().write(entries)

    def _hold(self):
        self.busy.release()
        self.go.wait()

    async def holding(self, call):
        task = asyncio.create_task(call)
        await asyncio.to_thread(self.busy.acquire)
        return task


@pytest.fixture
def disk(tmp_path):
    return SlowDisk(tmp_path)


@pytest.fixture
async def engine(disk):
    engine = Engine(disk, steady_clock())
    yield engine
    disk.go.set()
    await engine.close()


async def started(*calls):
    tasks = [asyncio.create_task(call) for call in calls]
    await asyncio.sleep(0)
    return tasks


async def test_writes_that_arrive_during_a_sync_share_the_next(engine, disk):
    first = await disk.holding(engine.put(b"k", V))
    rest = await started(*(engine.put(b"k", Record(b"%d" % n)) for n in range(100)))
    assert not first.done()
    disk.go.set()
    await asyncio.gather(first, *rest)
    assert disk.syncs == 2
    assert await engine.get(b"k") == Record(b"99")


async def test_cancelling_drops_a_queued_write_and_harms_no_other(engine, disk):
    running = await disk.holding(engine.put(b"running", V))
    queued, kept = await started(engine.put(b"queued", V), engine.put(b"kept", V))
    running.cancel()
    queued.cancel()
    await asyncio.wait([running, queued])
    disk.go.set()
    await kept
    assert [await engine.get(key) for key in (b"running", b"queued", b"kept")] == [V, None, V]


async def test_a_corrupt_record_fails_only_its_own_write(engine, disk):
    disk.go.set()
    disk.write({b"rbad": b"garbage"})
    bad, good = await started(engine.swap(b"bad", None, V), engine.swap(b"good", None, V))
    assert await good
    assert isinstance(bad.exception(), StoreError)


async def test_full_queues_refuse_and_then_recover(engine, disk, monkeypatch):
    await disk.holding(engine.put(b"k", V))
    monkeypatch.setattr(engine_module, "MAX_QUEUED", 3)
    for call in (lambda: engine.put(b"k", V), lambda: engine.get(b"k")):
        *waiting, refused = await started(call(), call(), call(), call())
        with pytest.raises(StoreError, match="too many calls"):
            await refused
    disk.go.set()
    await asyncio.gather(*waiting, return_exceptions=True)
    assert await engine.get(b"absent") is None


async def test_close_waits_for_calls_in_threads_and_refuses_new_ones(engine, disk, tmp_path):
    read = await disk.holding(engine.get(b"absent"))
    write = await disk.holding(engine.put(b"a", V))
    queued, closing = await started(engine.put(b"b", V), engine.close())
    with pytest.raises(StoreError, match="closed"):
        await engine.get(b"a")
    assert not closing.done()
    disk.go.set()
    await asyncio.gather(read, write, queued, closing)
    assert Database(tmp_path).get(b"b", 0) == V


async def test_expired_records_are_reclaimed_unasked(tmp_path, monkeypatch):
    monkeypatch.setattr(engine_module, "RECLAIM_IDLE_SECONDS", 0.005)
    now_ms, database = 0, Database(tmp_path)
    engine = Engine(database, lambda: now_ms)
    keys = [b"%d" % number for number in range(600)]
    await asyncio.gather(*(engine.put(key, Record(b"v", ttl=1)) for key in keys))
    await engine.put(b"later", Record(b"v", ttl=2))
    now_ms = 1000
    await asyncio.to_thread(wait_until, lambda: not any(map(database.load, keys)))
    assert await engine.get(b"later")
    await engine.close()


@pytest.mark.parametrize("step_s", [3600, -3600])
async def test_a_step_of_the_wall_clock_moves_no_expiry(tmp_path, monkeypatch, step_s):
    engine = await Engine.open(tmp_path)
    await engine.put(b"k", Record(b"v", ttl=60))
    stepped = time.time() + step_s
    monkeypatch.setattr(time, "time", lambda: stepped)
    monkeypatch.setattr(time, "time_ns", lambda: int(stepped * 1e9))
    assert 50 < (await engine.get(b"k")).ttl <= 60
    await engine.close()
