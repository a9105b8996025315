import asyncio
import os
import time

import pytest

from microfuge.clients import Record, open_store
from microfuge.core.profile import DEFAULT_PROFILE
from microfuge.dataserver import wire
from microfuge.dataserver.storage import keyspace
from microfuge.dataserver.storage.keyspace import WARM_READS
from tests.support.certificates import self_signed
from tests.support.dataserver import bare, dataserver, store_of, until
from tests.support.servers import gateway_server

TWO = {"a": {}, "b": {}}


async def scanned(store, *bounds):
    return [(key, record.value) async for key, record in store.scan(*bounds)]


async def test_tenants_have_their_own_keys_in_the_gateways_own_folder(tmp_path):
    async with open_store(f"leveldb:{tmp_path}") as embedded:
        await (await embedded.for_tenant("a", b"")).put(b"k", b"old", flags=3)
    async with (
        dataserver(tmp_path, TWO) as server,
        store_of(server) as a,
        store_of(server, "b") as b,
    ):
        assert (await a.get(b"k"), await b.get(b"k")) == (Record(b"old", 3), None)
        await b.put(b"k", b"new")
    async with open_store(f"leveldb:{tmp_path}") as embedded:
        assert await (await embedded.for_tenant("b", b"")).get(b"k") == Record(b"new")


@pytest.mark.parametrize(
    "login", ["", "a@", "a:secret-b@", "c:secret-a@", "..%2Fa:secret-a@", ":secret-a@"]
)
async def test_a_wrong_login_is_refused_in_the_same_words(tmp_path, fails, login):
    async with dataserver(tmp_path, TWO) as server:
        with fails("the tenant or its token is wrong"):
            await open_store(f"dataserver://{login}{server.address}").open()
    assert sorted(each.name for each in tmp_path.glob("tenants/*")) == ["a", "b"]


async def test_the_servers_own_token_leads_a_gateway_to_each_tenant(tmp_path, fails):
    tenants = {"a": {"token": "x"}, "b": {"token": None, "listen": "127.0.0.1:0"}}
    async with dataserver(tmp_path, tenants, token="secret") as server:
        async with (
            open_store(f"dataserver://:secret@{server.address}") as store,
            gateway_server(store, tenants=tenants),
        ):
            assert [each.connections for each in server.node.tenants.values()] == [1, 1]
            with fails("no tenant 'c'"):
                await store.for_tenant("c", b"")
        with fails("token is wrong"):
            await open_store(f"dataserver://b@{server.address}").open()


async def test_no_tenant_may_have_the_servers_own_token(tmp_path):
    with pytest.raises(ValueError, match="the tenant b has dataserver"):
        dataserver(tmp_path, TWO, token="secret-b")


async def test_tls_is_checked_both_ways(tmp_path, fails):
    cert, key = self_signed(tmp_path)
    tls = {"tls_cert": cert, "tls_key": key, "tls_client_ca": cert}
    async with dataserver(tmp_path / "data", server=tls) as server:
        url = f"dataserver://a:secret-a@{server.address}"
        for options, reason in [
            ("", "cannot use"),
            ("?tls=on", "not trusted"),
            (f"?ssl_ca_certs={cert}", "cannot use"),
        ]:
            with fails(reason):
                await open_store(url + options).open()
        options = f"?ssl_ca_certs={cert}&ssl_certfile={cert}&ssl_keyfile={key}"
        async with open_store(url + options) as store:
            await asyncio.gather(*(store.put(b"k", bytes(1 << 20)) for _ in range(30)))
            assert await store.get(b"k") == Record(bytes(1 << 20))


async def test_a_given_bandwidth_is_not_exceeded(tmp_path):
    async with dataserver(tmp_path, bandwidth="1KB") as server, bare(server) as client:
        for number in range(2):
            client.send("put", number, b"k", bytes(400_000), 0, None)
        assert await client.receive() == ["ok", 0, True]
        state = server.node.tenants["a"]
        await until(lambda: state.sources or state.account.puts.requests == 2)
        for _ in range(100):
            await asyncio.sleep(0)
        assert state.account.bytes_in < 500_000
        state.sources.clear()


async def test_multi_get_and_scan_span_pages(tmp_path):
    values = {b"%03d" % n: bytes(600_000 if n < 5 else 1) for n in range(wire.MAX_KEYS + 20)}
    async with dataserver(tmp_path) as server, store_of(server) as store:
        await asyncio.gather(*map(store.put, values, values.values()))
        await store.put(b"expired", b"v", ttl=0.0001)
        while await store.get(b"expired"):
            pass
        assert await store.get_many([b"absent", *values]) == [None, *map(Record, values.values())]
        assert await scanned(store) == list(values.items())
        assert await scanned(store, b"010", b"012") == [(b"010", b"\0"), (b"011", b"\0")]


async def test_a_scan_sees_no_write_made_since_it_began(tmp_path):
    keys = [b"%03d" % number for number in range(wire.MAX_KEYS + 2)]
    async with dataserver(tmp_path) as server, store_of(server) as store:
        await asyncio.gather(*(store.put(key, b"old") for key in keys))
        scan = store.scan()
        await anext(scan)
        await store.put(keys[-1], b"new")
        await store.delete(keys[-2])
        assert [record.value async for _, record in scan] == [b"old"] * (len(keys) - 1)


async def test_writes_on_one_connection_keep_their_order(tmp_path):
    async with dataserver(tmp_path) as server, store_of(server) as store:
        steps = [(Record(b"%d" % n) if n else None, Record(b"%d" % (n + 1))) for n in range(600)]
        assert all(await asyncio.gather(*(store.swap(b"k", *step) for step in steps)))


async def test_the_largest_values_can_be_swapped_by_many_at_once(tmp_path):
    value = bytes(20 << 20)
    async with dataserver(tmp_path) as server, store_of(server) as one, store_of(server) as two:
        await one.put(b"k", value)
        swaps = (each.swap(b"k", Record(value), Record(value, 1)) for each in (one, two))
        assert sorted(await asyncio.gather(*swaps)) == [False, True]


async def test_reads_from_memory_stop_taking_threads_and_cost_no_vops(tmp_path, monkeypatch):
    monkeypatch.setattr(keyspace, "thread_io", lambda: (0, 0))
    async with dataserver(tmp_path) as server, store_of(server) as store:
        await asyncio.gather(*(store.get(b"k") for _ in range(2 * WARM_READS)))
        engine = server.node.tenants["a"].keyspace.engines[0]
        monkeypatch.setattr(engine, "start_read", None)
        assert await store.get(b"k") is None
        gets = (await store.stats())["tenant"]["gets"]
        assert (gets["requests"], gets["fast_vops"]) == (2 * WARM_READS + 1, 0)


async def test_a_read_from_disk_is_charged_and_brings_back_the_threads(tmp_path, monkeypatch):
    monkeypatch.setattr(keyspace, "thread_io", lambda: (64 << 10, 0))
    monkeypatch.setattr(keyspace, "QUICKER_THAN_ANY_DISK_SECONDS", -1)
    monkeypatch.setattr(keyspace, "FIRST_WARM_READS", 0)
    monkeypatch.setattr(keyspace, "WARM_SECONDS", 1000)
    async with dataserver(tmp_path) as server, store_of(server) as store:
        await store.get(b"k")
        state = server.node.tenants["a"]
        assert state.account.gets.fast_vops == DEFAULT_PROFILE.vops(False, 64 << 10)
        assert not state.keyspace.is_warm(time.monotonic())


async def test_compactions_are_charged_to_the_writes_that_caused_them(tmp_path):
    async with dataserver(tmp_path, TWO, device="model:4x1us") as server, store_of(server) as store:
        for number in range(20):
            await store.put(b"%d" % number, os.urandom(1 << 19))
        writer, other = (tenant.account for tenant in server.node.tenants.values())
        await until(lambda: server.node.end_period() or writer.stats()["background_written_bytes"])
        stats = writer.stats()
        background = stats["background_written_bytes"] + stats["background_read_bytes"]
        caused = (stats["written_bytes"] + background) / (256 << 10)
        assert writer.puts.fast_vops + stats["owed_vops"] == pytest.approx(caused)
        assert writer.gets.fast_vops == other.stats()["background_written_bytes"] == 0


async def test_stopping_answers_what_has_arrived(tmp_path):
    server = await dataserver(tmp_path, device="model:1x20ms").__aenter__()
    async with bare(server) as client:
        client.send("put", 1, b"k", b"v", 0, None)
        await until(lambda: server.node.tenants["a"].account.bytes_in)
        await server.__aexit__()
        assert await client.receive() == ["ok", 1, True]
