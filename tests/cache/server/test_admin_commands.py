import asyncio

from tests.support.binary import Opcode, ask, packet
from tests.support.wire import connect, set_command, value_reply


async def test_cache_memlimit_gives_memory_back(wire):
    await wire.ask(b"".join(set_command(b"%d" % key, bytes(500_000)) for key in range(40)))
    assert (await wire.stats())["bytes"] > 16 << 20
    assert await wire.ask(b"cache_memlimit 8\r\n") == b"OK\r\n"
    async with asyncio.timeout(10):
        while (stats := await wire.stats())["bytes"] > 8 << 20:
            await asyncio.sleep(0.005)
    assert stats["limit_maxbytes"] == 8 << 20
    assert stats["curr_items"] > 10


async def test_cache_memlimit_refuses_more_than_the_machine_has(wire):
    assert (await wire.ask(b"cache_memlimit 999999999\r\n")).startswith(b"MEMLIMIT_ADJUST_FAILED")
    assert (await wire.stats())["limit_maxbytes"] == 64 << 20


async def test_no_tenant_resizes_what_it_shares(start):
    tenants = {"default": {}, "other": {"listen": "127.0.0.1:0"}}
    async with start(tenants=tenants) as server, connect(server.address) as wire:
        assert b"shared with other tenants" in await wire.ask(b"cache_memlimit 8\r\n")
        assert (await wire.stats())["limit_maxbytes"] == 32 << 20


async def test_a_delayed_flush_takes_what_was_written_meanwhile(wire):
    await wire.ask(set_command(b"a", b"v") + b"flush_all 1000\r\n")
    assert (await wire.ask(b"me a\r\n")).startswith(b"ME")
    await wire.ask(b"flush_all 2\r\n" + set_command(b"b", b"v"))
    await wire.until_stat("curr_items", 0)
    assert b"ME" in await wire.ask(set_command(b"c", b"v") + b"me c\r\n")


async def test_flushing_can_be_forbidden(server, wire):
    await wire.ask(set_command(b"k", b"v"))
    getattr(server, "front", server).tenants["default"].service.flush_allowed = False
    refusal = await wire.ask(b"flush_all noreply\r\nflush_all\r\n")
    assert refusal == b"CLIENT_ERROR flush_all not allowed\r\n"
    async with connect(server.address) as binary:
        assert (await ask(binary, packet(Opcode.FLUSHQ)))[0].status == 0x20
    assert await wire.ask(b"get k\r\n") == value_reply(b"k", b"v")
    assert (await wire.stats())["get_misses"] == 0
