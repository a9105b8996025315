import asyncio
import itertools
import random
import resource
import shutil
from contextlib import closing, suppress

import pytest

from microfuge.clients import Record, open_store
from microfuge.core.errors import OutcomeUnknown, StoreError
from microfuge.dataserver.storage.database import Database
from tests.support.dataserver import dataserver, dataserver_process, store_of, until
from tests.support.disks import emulate_disk_sizes, set_room, used_bytes
from tests.support.relay import Relay

TWO = {"a": {}, "b": {}}


async def test_kill_9_under_writes_loses_nothing_acknowledged(tmp_path):
    rng, numbers, acknowledged = random.Random(1), itertools.count(), []

    async def write(store, process, kill_at):
        with suppress(StoreError):
            while True:
                key = b"%d" % next(numbers)
                await store.put(key, key * 3000)
                acknowledged.append(key)
                if len(acknowledged) == kill_at:
                    asyncio.get_running_loop().call_later(rng.random() / 200, process.kill)

    for last in (False, False, False, True):
        with dataserver_process(folder=tmp_path) as server:
            async with open_store(f"dataserver://127.0.0.1:{server.port}") as store:
                expected = [Record(key * 3000) for key in acknowledged]
                assert await store.get_many(acknowledged) == expected
                if not last:
                    kill_at = len(acknowledged) + rng.randrange(1, 800)
                    await asyncio.gather(
                        *(write(store, server.process, kill_at) for _ in range(16))
                    )
    assert len(acknowledged) > 500


async def test_a_nearly_full_disk_refuses_puts_until_it_has_room(tmp_path, monkeypatch, fails):
    async with dataserver(tmp_path) as server, store_of(server) as store:
        await asyncio.gather(store.put(b"k", b"v"), store.put(b"junk", b"v"))
        with monkeypatch.context() as patch:
            usage = shutil.disk_usage(tmp_path)._replace(free=1000)
            patch.setattr(shutil, "disk_usage", lambda _: usage)
            server.node.end_period()
            with fails("disk is full"):
                await store.put(b"k", b"lost")
            assert await store.get(b"k") == Record(b"v")
            assert await store.delete(b"junk")
        server.node.end_period()
        await store.put(b"k", b"new")


async def test_a_write_that_the_disk_refuses_stops_writes_until_it_works_again(fails):
    unlimited = resource.RLIM_INFINITY
    with dataserver_process() as server:
        async with open_store(f"dataserver://127.0.0.1:{server.port}") as store:
            await store.put(b"k", b"v")
            resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (100_000, unlimited))
            with fails("File too large", OutcomeUnknown):
                await store.put(b"k", bytes(200_000))
            with fails("no writes since one failed"):
                await store.put(b"k", b"new")
            assert await store.get(b"k") == Record(b"v")
            assert (await store.stats())["server"]["devices"][0]["failing"]
            resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
            await until(lambda: "takes writes again" in server.output())
            assert await store.swap(b"k", Record(b"v"), Record(b"new"))


@pytest.mark.parametrize("megabytes", [1, 12])
async def test_deletes_give_a_full_disk_its_room_back(tmp_path, monkeypatch, fails, megabytes):
    monkeypatch.setattr("microfuge.dataserver.server.disks.REST_SECONDS", 0.01)
    emulate_disk_sizes(monkeypatch.setattr)
    set_room(folder := tmp_path / "data", megabytes << 20)
    keys, value = [], random.Random(1).randbytes(100_000)
    async with dataserver(folder) as server, store_of(server) as store:
        with fails("disk is full"):
            while len(keys) < 20 * megabytes:
                await store.put(key := b"%d" % len(keys), value)
                keys.append(key)
        set_room(folder, -1000)  # So that a compaction of the log alone does not end it.
        await asyncio.gather(*map(store.delete, keys))
        await until(lambda: used_bytes(folder) < 300_000 and not server.node.devices[0].full)
        await store.put(b"k", value)


async def test_a_write_whose_connection_is_lost_says_that_its_outcome_is_unknown(tmp_path, fails):
    async with (
        dataserver(tmp_path) as server,
        Relay(server.address.port) as relay,
        open_store(f"dataserver://a:secret-a@127.0.0.1:{relay.port}") as store,
    ):
        relay.hold_replies()
        write = asyncio.create_task(store.put(b"k", b"v"))
        await until(lambda: server.node.tenants["a"].account.puts.requests)
        store._link.hang_up()
        with fails("was lost; the outcome is unknown", OutcomeUnknown):
            await write


async def test_a_corrupt_record_is_an_error_and_touches_nothing_else(tmp_path, fails):
    async with (
        dataserver(tmp_path, TWO) as server,
        store_of(server) as a,
        store_of(server, "b") as b,
    ):
        await asyncio.gather(a.put(b"good", b"v"), b.put(b"bad", b"v"))
        server.node.tenants["a"].keyspace.engines[0].database.write({b"rbad": b"garbage"})
        for read in (a.get(b"bad"), a.get_many([b"good", b"bad"]), anext(a.scan())):
            with fails("corrupt"):
                await read
        good, bad = await a.get_many_from(a.node(b"good"), [b"good", b"bad"])
        assert (a.batches(b"good"), good, "corrupt" in str(bad)) == (True, Record(b"v"), True)
        assert await a.get(b"good") == await b.get(b"bad") == Record(b"v")


async def test_a_tenant_that_cannot_open_leaves_the_others_served(tmp_path, fails):
    async with dataserver(tmp_path, TWO):
        pass
    with closing(Database(tmp_path / "tenants/a")) as database:
        database.write({b"rk": b"precious"})
    [log] = tmp_path.glob("tenants/a/*.log")
    log.write_bytes(log.read_bytes().replace(b"precious", b"specious"))
    async with dataserver(tmp_path, TWO) as server, store_of(server, "b") as b:
        await b.put(b"k", b"v")
        with fails("unavailable.*corrupt"):
            await store_of(server).open()


async def test_a_newer_folder_is_refused_by_name(tmp_path):
    (tmp_path / "FORMAT").write_text("microfuge-data 2\n")
    with pytest.raises(StoreError, match="format version 2"):
        await dataserver(tmp_path).__aenter__()
