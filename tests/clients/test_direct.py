import asyncio
import contextlib
import time

import pytest
import uvloop

from microfuge import Rejected, SettingsError, StoreError, deadline
from microfuge.bench.scenarios.gateway.faults import CASES, Faults
from microfuge.clients import DirectClient, direct
from microfuge.pipeline import remote_cache
from microfuge.scheduler.remote.server import SchedulerServer
from tests.support.processes import free_port, memcached
from tests.support.relay import Relay
from tests.support.servers import HeldStore, cache_server, gateway_server
from tests.support.wire import connect, settings_for, until


@pytest.fixture
def store():
    return HeldStore()


@pytest.fixture(params=["ours", "memcached"])
async def cache(request):
    async with contextlib.AsyncExitStack() as stack:
        ours = request.param == "ours"
        server = await stack.enter_async_context(cache_server()) if ours else None
        yield (server or stack.enter_context(memcached())).address


@pytest.fixture
async def new_client(store, cache, monkeypatch):
    """Each client stands for a process of its own."""
    monkeypatch.setattr(direct, "CACHE_TIMEOUT_SECONDS", 2)  # a busy machine is not a fault
    async with SchedulerServer(settings_for()) as scheduler, contextlib.AsyncExitStack() as stack:

        async def start(**options):
            options = {"caches": [cache], "schedulers": scheduler.addresses} | options
            return await stack.enter_async_context(DirectClient(store, **options))

        yield start
        store.release()


async def is_cached(cache, key):
    async with connect(cache) as wire:
        return await wire.ask(b"mg %b s\r\n" % key) not in (b"EN\r\n", b"HD s0 Z\r\n")


async def until_cached(cache, key):
    async with asyncio.timeout(10):
        while not await is_cached(cache, key):
            await asyncio.sleep(0.001)


async def test_one_clients_fill_serves_another_until_a_write(store, cache, new_client):
    one, other = await new_client(), await new_client()
    await one.set(b"k", b"v1")
    assert await one.multi_get(b"k", b"absent") == (b"v1", None)
    await until_cached(cache, b"k")
    assert await other.get(b"k") == b"v1"
    assert sorted(store.keys_of("get")) == [b"absent", b"k"]
    await one.set(b"k", b"")
    assert await other.get(b"k") == b""
    assert (await other.delete(b"k"), await one.get(b"k")) == (True, None)


async def test_concurrent_misses_share_one_read(store, new_client):
    client = await new_client()
    store.hold("get")
    reads = asyncio.gather(*(client.get(b"k") for _ in range(50)))
    await until(lambda: client.stats()["shared_reads"] == 49)
    store.release()
    assert (await reads, len(store.calls)) == ([None] * 50, 1)


async def test_a_stale_fill_cannot_beat_another_processs_write(store, cache, new_client):
    reader, writer = await new_client(), await new_client()
    store.preload(b"k", b"v1")
    store.hold("get")
    slow = asyncio.create_task(reader.get(b"k"))
    await until(lambda: store.calls)
    await writer.set(b"k", b"v2")
    later = asyncio.create_task(reader.get(b"k"))  # must not join the old read
    await until(lambda: len(store.keys_of("get")) == 2)
    store.release()
    assert (await slow, await later) == (b"v1", b"v2")
    await until_cached(cache, b"k")
    assert await writer.get(b"k") == b"v2"


async def test_a_lone_stale_fill_is_refused_by_the_cache(store, new_client):
    reader, writer = await new_client(), await new_client()
    store.preload(b"k", b"v1")
    store.hold("get")
    slow = asyncio.create_task(reader.get(b"k"))
    await until(lambda: store.calls)
    await writer.set(b"k", b"v2")
    store.release()
    assert (await slow, await reader.get(b"k")) == (b"v1", b"v2")


async def test_a_rejected_key_is_fetched_in_the_background(store, cache, new_client):
    client = await new_client()
    store.delay = lambda: 0.01
    await client.multi_get(b"k:1", b"k:2", b"k:3", b"k:4")
    store.preload(b"k:5", b"v")
    with pytest.raises(Rejected, match="store too slow"), deadline(0.001):
        await client.get(b"k:5")
    await until_cached(cache, b"k:5")
    assert await client.get(b"k:5", deadline=0.001) == b"v"
    assert await client.get(b"other", deadline=0.001, best_effort=True) is None


async def test_a_copy_does_not_outlive_its_record(store, cache, new_client):
    client = await new_client()
    await client.set(b"brief", b"v", ttl=0.9)
    await client.set(b"longer", b"v", ttl=50)
    await client.get(b"brief")
    await client.get(b"longer")
    await until_cached(cache, b"longer")
    assert not await is_cached(cache, b"brief")
    async with connect(cache) as wire:
        assert int((await wire.ask(b"mg longer t\r\n"))[4:]) < 50


@pytest.mark.parametrize("most_owed", [100, 1])
async def test_a_cache_that_was_cut_off_catches_up(
    store, cache, new_client, monkeypatch, most_owed
):
    monkeypatch.setattr(remote_cache, "MAX_OWED", most_owed)
    monkeypatch.setattr(remote_cache, "GRACE_SECONDS", 0)
    async with Relay(cache[1]) as relay:
        writer, other = await new_client(caches=[("127.0.0.1", relay.port)]), await new_client()
        keys = [b"a", b"b", b"c"]
        for key in keys:
            store.preload(key, b"old")
            await writer.get(key)
            await until_cached(cache, key)
        relay.target_port = free_port()
        await relay.cut()
        for key in keys:
            await writer.set(key, b"new")
        assert await writer.multi_get(*keys) == (b"new",) * 3
        assert writer.stats()["caches_up"] == 0
        relay.target_port = cache[1]
        await until(lambda: writer.stats()["caches_up"] == 1)
        assert await other.multi_get(*keys) == await writer.multi_get(*keys) == (b"new",) * 3


async def test_with_nothing_else_up_it_reads_the_store_under_a_local_limit(store):
    nowhere = [("127.0.0.1", free_port())]
    async with DirectClient(
        store, caches=nowhere, schedulers=nowhere, local_concurrency=2
    ) as client:
        store.hold("get")
        reads = asyncio.gather(*(client.get(b"k%d" % number) for number in range(9)))
        await until(lambda: client.stats()["tickets_waiting"] == 7 and len(store.calls) == 2)
        store.release()
        assert await reads == [None] * 9
        store.failure = StoreError("down")
        with pytest.raises(StoreError, match="down"):
            await client.get(b"k")


async def test_a_tenant_has_its_token_and_its_prefix(store):
    tenants = {"shop": {"token": "secret"}}
    async with (
        cache_server(tenants=tenants) as cache,
        SchedulerServer(settings_for(tenants=tenants)) as scheduler,
    ):
        options = {"caches": [cache.address], "schedulers": scheduler.addresses, "tenant": "shop"}
        async with DirectClient(store, token="secret", **options) as client:
            await client.set(b"k", b"v")
        for token in ("guess", None):
            with pytest.raises(SettingsError, match="token"):
                async with DirectClient(store, token=token, **options):
                    pass
    assert list(store.items) == [b"shop:k"]


@pytest.mark.parametrize("case", CASES)
async def test_a_killed_or_frozen_server_costs_no_value_and_no_write(case):
    findings = await Faults([case], seconds=0.4).run_case(case)
    assert findings.calls > 50
    assert (findings.wrong, findings.lost) == (0, 0)


@pytest.mark.parametrize("key", [b"k", b"k" * 250])
async def test_tenants_on_one_open_cache_keep_apart(store, cache, new_client, key):
    first, second = await new_client(store_prefix=b"a:"), await new_client(store_prefix=b"b:")
    store.preload(b"a:" + key, b"first")
    async with asyncio.timeout(10):
        while await first.get(key) and store.calls:
            store.calls.clear()
    assert await second.get(key) is None


async def test_a_gateway_is_refused_as_a_cache(store, new_client):
    async with gateway_server(store) as gateway:
        with pytest.raises(SettingsError, match="is a gateway"):
            await new_client(caches=[gateway.address])


async def test_a_lease_does_not_outlast_its_connection(store, cache, new_client):
    async with Relay(cache[1]) as relay:
        client = await new_client(caches=[("127.0.0.1", relay.port)])
        store.preload(b"k", b"v")
        store.hold("get")
        slow = asyncio.create_task(client.get(b"k"))
        await until(lambda: store.calls)
        await relay.cut()
        await client.delete(b"other")
        await until(lambda: client.stats()["caches_up"] == 1)
        store.release()
        await slow
        await client.delete(b"other")
        assert not await is_cached(cache, b"k")


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run])
def test_its_own_stall_is_not_blamed_on_the_cache(stock, key, run, monkeypatch):
    monkeypatch.setattr(direct, "CACHE_TIMEOUT_SECONDS", 1)  # a busy machine is not a fault
    failures = []
    monkeypatch.setattr(remote_cache.RemoteCache, "_fail", lambda *why: failures.append(why))

    async def main():
        store, nowhere = HeldStore(), [("127.0.0.1", free_port())]
        store.preload(key, b"old")
        async with DirectClient(store, caches=[stock.address], schedulers=nowhere) as client:
            read = asyncio.create_task(client.get(key))
            await asyncio.sleep(0)
            time.sleep(1.1)  # with the lookup on its way
            await read
            await client.set(key, b"new")
        assert not await is_cached(stock.address, key)

    run(main())
    assert not failures


@pytest.mark.parametrize("returns", [True, False])
async def test_closing_pays_the_deletes_it_owes_or_says_so(
    store, cache, new_client, caplog, monkeypatch, returns
):
    monkeypatch.setattr(remote_cache, "CLOSE_SECONDS", 20 if returns else 0)
    async with Relay(cache[1]) as relay:
        writer = await new_client(caches=[("127.0.0.1", relay.port)])
        store.preload(b"k", b"old")
        await writer.get(b"k")
        await until_cached(cache, b"k")
        relay.target_port = free_port()
        await relay.cut()
        await writer.set(b"k", b"new")
        if returns:
            relay.target_port = cache[1]
        await writer.__aexit__()
    assert await is_cached(cache, b"k") != returns
    assert ("may keep old values of 1 keys" in caplog.text) != returns
