import asyncio
import base64
import re
import subprocess
import time

import pytest

from microfuge.clients import aio, sync
from tests.support.processes import memcached
from tests.support.servers import HeldStore, cache_server, gateway_server
from tests.support.wire import connect, set_command, until, value_reply

METADUMP = b"lru_crawler metadump all\r\n"


def keys_in(listing):
    return sorted(re.findall(rb"^(?:key=|ITEM )(\S+) ", listing, re.MULTILINE))


async def fill(wire, keys):
    await wire.ask(b"".join(set_command(key, b"v", extra=b" noreply") for key in keys))


async def test_listings_have_the_form_of_memcacheds(wire):
    async def listings(wire):
        await wire.ask(set_command(b"a/b:c", b"value") + set_command(b"t", b"", exptime=100))
        await wire.ask(b"get t\r\n")
        replies = []
        for command in (METADUMP, b"stats cachedump 1 0\r\n", b"lru_crawler metadump 0\r\n"):
            wire.send(command)
            replies += [await wire.line() for _ in range(1 if b"metadump 0" in command else 3)]
        return sorted(re.sub(rb"(?<=[= ])[1-9]\d+|(?<=cas=)\d+", b"N", each) for each in replies)

    with memcached("-t1", "-o", "no_lru_maintainer") as real:
        async with connect(real.address) as theirs:
            assert await listings(wire) == await listings(theirs)


async def test_expiry_is_listed_as_a_unix_time(wire):
    before = time.time()
    listing = await wire.ask(set_command(b"k", b"v", exptime=100) + METADUMP)
    assert before + 99 <= int(re.search(rb"exp=(\d+)", listing)[1]) <= time.time() + 101


@pytest.mark.parametrize(
    ("command", "listed"),
    [
        (b"lru_crawler metadump hash", 3),
        (b"lru_crawler metadump 2,1", 3),
        (b"lru_crawler metadump 2", 0),
        (b"stats cachedump 1 2", 2),
        (b"stats cachedump 200 0", 0),
    ],
)
async def test_every_item_is_in_class_one(wire, command, listed):
    await fill(wire, [b"a", b"b", b"c"])
    reply = await wire.ask(command + b"\r\n")
    assert len(keys_in(reply)) == listed
    assert reply.endswith(b"END\r\n")


@pytest.mark.parametrize(
    "command",
    [b"stats cachedump", b"stats cachedump x 1", b"invalidate a b", b"invalidate " + b"k" * 251],
)
async def test_a_bad_line_is_refused(wire, command):
    await fill(wire, [b"a"])
    assert (await wire.ask(command + b"\r\n")).startswith(b"CLIENT_ERROR")
    assert keys_in(await wire.ask(METADUMP)) == [b"a"]


async def test_no_key_can_break_a_line_and_dead_items_are_left_out(wire):
    await wire.ask(set_command(b"flushed", b"v") + b"flush_all\r\n")
    await wire.ask(b"ms %b 1 b\r\nv\r\n" % base64.b64encode(b"a b\r\nEND"))
    for command in (METADUMP, b"stats cachedump 1 0\r\n"):
        assert keys_in(await wire.ask(command)) == [b"a%20b%0D%0AEND"]


async def test_a_listing_waits_for_its_reader_and_has_each_key_once():
    keys = [b"%0240d" % n for n in range(60_000)]
    async with (
        cache_server() as server,
        connect(server.address) as wire,
        connect(server.address) as slow,
    ):
        await fill(wire, keys)
        slow.writer.transport.pause_reading()
        slow.send(METADUMP)
        connections = server.tenants["default"].stats.connections
        await until(lambda: any(each.transport.get_write_buffer_size() for each in connections))
        await fill(wire, [b"more%d" % n for n in range(30_000)])
        assert max(each.transport.get_write_buffer_size() for each in connections) < 1 << 20
        slow.writer.transport.resume_reading()
        assert keys_in(await slow.replies())[: len(keys)] == keys


async def test_a_tenant_sees_and_drops_only_its_own_keys(start):
    tenants = {name: {"listen": "127.0.0.1:0"} for name in "ab"}
    async with (
        start(tenants=tenants) as server,
        connect(server.addresses["a"][0]) as a,
        connect(server.addresses["b"][0]) as b,
    ):
        await fill(a, [b"user:1", b"user:2", b"use"])
        await fill(b, [b"user:3"])
        assert await a.ask(b"invalidate user:\r\n") == b"OK\r\n"
        assert keys_in(await a.ask(METADUMP)) == [b"use"]
        assert keys_in(await b.ask(METADUMP)) == [b"user%3A3"]


async def test_settings_turn_the_commands_off(start):
    async with (
        start(cache={"dumping": False, "flush_all": False}) as server,
        connect(server.address) as wire,
    ):
        assert await wire.ask(METADUMP + b"stats cachedump 1 0\r\ninvalidate a\r\n") == (
            b"ERROR metadump not allowed\r\nCLIENT_ERROR stats cachedump not allowed\r\n"
            b"CLIENT_ERROR invalidate not allowed\r\n"
        )


async def test_invalidate_leaves_the_store_alone_and_outdates_a_read_under_way():
    store = HeldStore()
    async with (
        gateway_server(store) as server,
        connect(server.address) as reader,
        connect(server.address) as wire,
    ):
        store.preload(b"a:1", b"old")
        store.hold("get")
        reader.send(b"get a:1\r\n")
        await until(lambda: store.calls)
        await asyncio.sleep(0)
        store.preload(b"a:1", b"new")
        assert await wire.ask(b"invalidate a:\r\n") == b"OK\r\n"
        store.release()
        assert await reader.replies() == value_reply(b"a:1", b"old")
        assert await wire.ask(b"get a:1\r\n") == value_reply(b"a:1", b"new")
        assert store.calls == [("get", b"a:1")] * 2


async def test_a_quiet_invalidate_is_run_though_its_client_has_left(server, wire):
    await fill(wire, [b"a:%d" % n for n in range(2000)])
    async with connect(server.address) as leaving:
        leaving.send(METADUMP + b"invalidate a: noreply\r\n")
        await leaving.writer.drain()
    await wire.until_stat("curr_items", 0)


async def test_the_python_clients_invalidate_on_every_server():
    async with cache_server() as one, cache_server() as two:
        addresses = [tuple(one.address), tuple(two.address)]
        keys = [f"{kind}:{n}" for kind in "abc" for n in range(20)]

        def use_sync():
            client = sync.HashClient(addresses, key_prefix=b"app.", default_noreply=False)
            client.set_many(dict.fromkeys(keys, b"v"))
            assert client.invalidate("a:")
            left = sorted(client.get_many(keys))
            client.close()
            return left

        assert await asyncio.to_thread(use_sync) == sorted(keys[20:])
        for address in addresses:
            client = aio.Client(*address)
            await client.invalidate(b"app.b:")
            await client.close()
        assert sum(len(each.tenants["default"].service.table) for each in (one, two)) == 20


async def test_memcached_tool_and_php_list_the_keys(server, wire):
    await fill(wire, [b"one", b"two"])
    host, port = server.address
    php = f"$m = new Memcached; $m->addServer('{host}', {port}); echo join(' ', $m->getAllKeys());"
    tool = ["perl", "/usr/share/memcached/scripts/memcached-tool", f"{host}:{port}", "dump"]
    dump, listed = [
        await asyncio.to_thread(subprocess.check_output, command, timeout=30)
        for command in (tool, ["php", "-r", php])
    ]
    assert sorted(dump.splitlines()) == [b"add one 0 0 1", b"add two 0 0 1", b"v", b"v"]
    assert sorted(listed.split()) == [b"one", b"two"]
