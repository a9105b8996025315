import pytest

from microfuge.clients import open_store
from tests.support.servers import HeldStore, gateway_server
from tests.support.wire import connect, set_command, value_reply

ANY_PORT = "127.0.0.1:0"
TENANTS = {
    "shop": {"token": "shop-secret"},
    "blog": {"token": "blog-secret", "listen": ANY_PORT},
    "open": {"listen": ANY_PORT, "weight": 2},
}
UNAUTHENTICATED = b"CLIENT_ERROR unauthenticated\r\n"
FAILURE = b"CLIENT_ERROR authentication failure\r\n"


@pytest.fixture
async def server(start):
    async with start(tenants=TENANTS) as running:
        yield running


async def log_in(wire, credentials):
    wire.send(set_command(b"auth", credentials))
    return await wire.line()


async def test_keys_flushes_and_stats_are_each_tenants_own(server, wire):
    key = b"k" * 250
    assert await log_in(wire, b"shop shop-secret") == b"STORED\r\n"
    async with connect(server.addresses["open"][0]) as other:
        await wire.ask(set_command(key, b"shop"))
        assert await other.ask(b"get %b auth\r\nflush_all\r\n" % key) == b"END\r\nOK\r\n"
        assert await wire.ask(b"get %b auth\r\n" % key) == value_reply(key, b"shop")
        names = ("get_hits", "cmd_flush", "curr_connections", "limit_maxbytes")
        ours, theirs = await wire.stats(), await other.stats()
    assert [ours[name] for name in names] == [1, 0, 1, 16 << 20]
    assert [theirs[name] for name in names] == [0, 1, 1, 32 << 20]


@pytest.mark.parametrize(
    ("owner", "credentials", "reply"),
    [
        (None, b"blog blog-secret", b"STORED\r\n"),
        (None, b"anyone shop-secret", b"STORED\r\n"),
        (None, b"shop-secret", b"STORED\r\n"),
        ("blog", b"blog blog-secret", b"STORED\r\n"),
        ("blog", b"shop shop-secret", FAILURE),
        (None, b"blog shop-secret", FAILURE),
        (None, b"shop shop-secre", FAILURE),
        (None, b"open ", FAILURE),
        (None, b"", FAILURE),
    ],
)
async def test_a_token_opens_only_its_own_tenant(server, owner, credentials, reply):
    async with connect(server.addresses[owner][0]) as wire:
        assert await log_in(wire, credentials) == reply


async def test_nothing_else_works_before_the_token(wire):
    commands = [b"get a b", b"stats", b"flush_all", b"version", b"mn", b"mg a v", b"ms a 1\r\nx"]
    wire.send(b"\r\n".join(commands) + b"\r\n" + set_command(b"big", bytes(100_000)))
    assert [await wire.line() for _ in range(8)] == [UNAUTHENTICATED] * 8
    assert await log_in(wire, b"shop shop-secret") == b"STORED\r\n"
    assert await wire.ask(set_command(b"big", bytes(100_000))) == b"STORED\r\n"


async def test_guessing_ends_the_connection(wire):
    wire.send(set_command(b"auth", b"shop guess") * 20)
    assert await wire.reader.read() == FAILURE * 8


async def test_an_outside_store_keeps_tenants_apart_by_prefix():
    store = HeldStore()
    tenants = {"a": {"listen": ANY_PORT}, "b": {"listen": ANY_PORT, "store_prefix": "legacy/"}}
    async with gateway_server(store, tenants=tenants) as server:
        for name in tenants:
            async with connect(server.addresses[name][0]) as wire:
                await wire.ask(set_command(b"n", b"1") + b"incr n 1\r\n")
    assert {key: value for key, (value, *_) in store.items.items()} == {
        b"a:n": b"2",
        b"legacy/n": b"2",
    }


async def test_leveldb_has_a_database_for_each_tenant(tmp_path):
    tenants = {"default": {}, "b": {"listen": ANY_PORT}}
    for written in (False, True):
        async with (
            open_store(f"leveldb:{tmp_path}") as store,
            gateway_server(store, tenants=tenants) as server,
        ):
            for owner, value in ((None, b"first"), ("b", b"second")):
                async with connect(server.addresses[owner][0]) as wire:
                    expected = value_reply(b"k", value) if written else b"END\r\n"
                    assert await wire.ask(b"get k\r\n") == expected
                    await wire.ask(set_command(b"k", value))
