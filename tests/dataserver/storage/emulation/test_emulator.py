import asyncio
import itertools
import os
from contextlib import closing

import pytest

from microfuge.core.profile_file import profile_text
from microfuge.dataserver.storage.calibration import calibrate_emulated
from microfuge.dataserver.storage.emulation.emulator import Emulator
from microfuge.dataserver.storage.emulation.models import SsdModel
from microfuge.dataserver.storage.emulation.table_log import TableLog
from microfuge.dataserver.storage.leveldb import END, START, LevelDB
from tests.support.dataserver import dataserver, store_of, until

MB = 1 << 20


def megabytes(log):
    ios = list(log.new_ios())
    return [sum(io.size_bytes for io in ios if io.write == way) / MB for way in (False, True)]


def rewrite(database):
    """Flush 1 MB, and merge it with the table that it replaces, if there is one."""
    database.write({b"k": os.urandom(MB)})
    database.compact_some(START, END, 100 * MB)


def test_the_log_gives_each_table_once_and_goes_on_after_a_new_opening(tmp_path):
    with closing(LevelDB(tmp_path)) as database:
        rewrite(database)
        log = TableLog(tmp_path)
        assert megabytes(log) == [0, 0]
        for compactions in (1, 2):
            rewrite(database)
            assert megabytes(log) == pytest.approx([2, 2], rel=0.01)
            assert (megabytes(log), log.compactions) == ([0, 0], compactions)
            database.reopen()


async def test_the_device_is_busy_with_the_flushes_that_happen_and_not_those_paid_for(tmp_path):
    own = {"device": "model:ssd,interference=0", "write_buffer": "256KB"}
    async with dataserver(tmp_path, {"a": {}, "b": {}}, **own) as server, store_of(server) as store:
        emulator = server.node.devices[0].emulator
        writer, other = emulator.use["a"], emulator.use["b"]
        await store.put(b"1", os.urandom(MB))
        emulator.book_background(0)
        assert (await store.stats())["tenant"]["owed_vops"] < 0
        assert emulator.channels.served_seconds == writer.request_seconds > 0

        await store.put(b"2", b"")  # LevelDB flushes when a write finds its buffer full.
        await until(lambda: writer.background_seconds)
        [device] = (await store.stats())["server"]["devices"]
    assert device["emulated_use"]["background_written_bytes"] == pytest.approx(MB, rel=0.01)
    assert writer.background_seconds == pytest.approx(writer.request_seconds, rel=0.5)
    assert other.request_seconds == other.background_seconds == 0


@pytest.mark.parametrize(
    ("calibrated_on", "least", "most"),
    [(SsdModel(), 0.8, 1.25), (SsdModel(read_overhead=0.01), 0, 0.4)],
)
async def test_equal_weights_get_equal_device_time_only_with_the_right_profile(
    tmp_path, monkeypatch, calibrated_on, least, most
):
    monkeypatch.setattr("microfuge.dataserver.server.workers.STALL_SECONDS", 1000)
    monkeypatch.setattr("microfuge.dataserver.storage.calibration.SIMULATED_IOS", 500)
    profile = calibrate_emulated(Emulator(calibrated_on), lambda _: None)
    profile.depth = 1  # So that each call's true price is known before the next is chosen.
    (tmp_path / "profile.json").write_text(profile_text(profile))
    server = dataserver(tmp_path, {"a": {}, "b": {}}, device="model:ssd")
    async with server, store_of(server) as small, store_of(server, "b") as large:
        for store, key in itertools.product((small, large), (b"small", b"large")):
            await store.put(key, bytes(64 << 10) if key == b"large" else b"v")
        dispatcher, use = server.node.dispatcher, server.node.devices[0].emulator.use
        next_call, ratios = dispatcher.next_call, []
        dispatcher.next_call = lambda now: None
        use.clear()

        def while_both_wait(now):
            if all(tenant.reads for tenant in server.node.tenants.values()):
                ratios.append(use["a"].request_seconds / (use["b"].request_seconds or 1))
            return next_call(now)

        gets = (small.get, b"small"), (large.get, b"large")
        reads = asyncio.gather(*(get(key) for get, key in gets for _ in range(200)))
        await until(lambda: all(each.calls == 200 for each in server.node.tenants.values()))
        dispatcher.next_call = while_both_wait
        await asyncio.gather(reads, small.get(b"small"))
    assert least < ratios[-1] < most
