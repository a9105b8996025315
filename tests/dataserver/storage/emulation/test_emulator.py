import os
from contextlib import closing

import pytest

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
