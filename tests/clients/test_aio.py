"""What the async client adds, and the faults of aiomcache that it does not have."""

import asyncio
import gc
import subprocess
import sys

import pymemcache
import pytest
import uvloop

from microfuge.clients import aio
from microfuge.core.net.memcached import pool
from tests.support.processes import memcached, wait_until
from tests.support.relay import Relay
from tests.support.servers import cache_server
from tests.support.wire import connect, until


async def test_a_cancelled_incr_leaves_its_reply_to_nobody(stock, key):
    async with Relay(stock.port) as relay, aio.Client("127.0.0.1", relay.port) as client:
        await client.multi_set({key: b"100", key + b"2": b"5"})
        relay.hold_replies()
        first = asyncio.create_task(client.incr(key))
        await relay.reply_held.wait()
        first.cancel()
        relay.release_replies()
        assert await client.incr(key + b"2") == 6


async def test_calls_cancelled_at_each_wait_leak_nothing():
    async with cache_server() as server, connect(server.address) as wire:
        tasks = asyncio.all_tasks()
        async with aio.Client(*server.address) as client:
            for number in range(200):
                call = client.get(b"other") if number % 2 else client.set(b"other", b"theirs")
                task = asyncio.create_task(call)
                for _ in range(1 + number // 2 % 10):
                    await asyncio.sleep(0)
                task.cancel()
                await asyncio.wait([task])
            assert await client.get(b"k") is None
        await wire.until_stat("curr_connections", 1)
        await until(lambda: asyncio.all_tasks() == tasks)


@pytest.mark.parametrize(("pool_size", "calls"), [(1, 100), (2, 100), (2, 3000)])
async def test_concurrent_calls_keep_to_the_pool(pool_size, calls):
    async with cache_server() as server, connect(server.address) as wire:
        async with aio.Client(*server.address, pool_size=pool_size) as client:

            async def round_trip(key):
                await client.set(key, key)
                return await client.get(key, deadline=len(key) / 10)

            keys = [b"%d" % number for number in range(calls)]
            assert await asyncio.gather(*map(round_trip, keys)) == keys
        assert (await wire.stats())["total_connections"] == 1 + pool_size


async def test_a_stream_of_urgent_reads_does_not_starve_a_patient_one(stock, key):
    async with aio.Client(*stock.address) as client, asyncio.timeout(20):
        done = False

        async def urge():
            while not done:
                await client.get(key, deadline=0.001)

        crowd = asyncio.gather(*(urge() for _ in range(1000)))
        for _ in range(3):
            assert await client.get(key) is None
        done = True
        await crowd


async def test_calls_past_the_queues_limit_are_refused(stock, key, monkeypatch):
    monkeypatch.setattr(pool, "MAX_WAITING", 5)
    async with aio.Client(*stock.address) as client:
        results = await asyncio.gather(*(client.get(key) for _ in range(6)), return_exceptions=True)
    assert results[:5] == [None] * 5
    assert "already waiting" in str(results[5])


async def test_a_silent_connection_is_replaced(stock, key):
    async with (
        Relay(stock.port) as relay,
        aio.Client("127.0.0.1", relay.port, timeout=0.05) as client,
    ):
        relay.hold_replies()
        async with asyncio.timeout(20):
            while relay.sent.count(b" O1\r\n") < 2:
                with pytest.raises(TimeoutError):
                    await client.get(key)


async def test_closing_lets_calls_finish(stock, key):
    client = aio.Client(*stock.address)
    call = asyncio.create_task(client.set(key, b"v"))
    await asyncio.sleep(0)
    await client.close()
    assert await call


async def test_several_servers_hold_keys_where_pymemcache_looks(stock, key):
    values = {key + b"%d" % number: b"%d" % number for number in range(64)}
    with memcached() as other:
        servers = [stock.address, f"127.0.0.1:{other.port}"]
        async with aio.Client(servers) as client, aio.Client(*other.address) as one:
            assert await client.multi_set(values) == []
            assert pymemcache.HashClient(servers).get_many(values) == values
            assert {value is None for value in await one.multi_get(*values)} == {True, False}
            await client.flush_all()
            assert set(await client.multi_get(*values)) == {None}


def test_each_event_loop_gets_connections_that_end_with_it(key):
    with memcached() as server:
        client, watcher = aio.Client(*server.address), pymemcache.Client(server.address)
        gc.disable()
        try:
            assert asyncio.run(client.set(key, b"v"))
            assert uvloop.run(client.get(key)) == asyncio.run(client.get(key)) == b"v"
            wait_until(lambda: len(open_connections(watcher)) == 1)
        finally:
            gc.enable()


def open_connections(watcher):
    return [name for name in watcher.stats("conns") if name.endswith(b":listen_addr")]


def test_a_forked_child_shares_no_connection_with_its_parent(stock, key):
    program = f"""
import asyncio, os, uvloop
from microfuge.clients import aio, sync
waiting, blocking = aio.Client(*{stock.address}), sync.Client({stock.address})
async def work(name):
    for _ in range(200):
        assert await waiting.set(name, name) and await waiting.get(name) == name
        assert blocking.get(name) == name
loop = uvloop.new_event_loop()
loop.run_until_complete(work({key}))
if not (child := os.fork()):
    asyncio.run(work({key + b"child"}))
    os._exit(0)
loop.run_until_complete(work({key}))
assert os.waitpid(child, 0)[1] == 0
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=60)


def test_importing_a_client_loads_no_server_or_driver():
    def loaded(statement):
        program = f"{statement}; import sys; print(*sys.modules)"
        return set(subprocess.check_output([sys.executable, "-c", program], text=True).split())

    heavy = {"aiohttp", "django", "numpy", "plyvel", "pydantic", "redis", "microfuge.cache"}
    assert not heavy & loaded("from microfuge.clients import aio, sync")
    assert not (heavy | {"asyncio", "pymemcache"}) & loaded("from microfuge import deadline")
