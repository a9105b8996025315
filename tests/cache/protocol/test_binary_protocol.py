"""What the comparison with memcached leaves out: errors that end a connection, limits and SASL."""

import struct

import pytest

from microfuge.cache.server.tenants import TenantListener
from tests.support.binary import HEADER, Opcode, ask, packet, read_reply, set_packet
from tests.support.processes import memcached
from tests.support.servers import cache_server
from tests.support.wire import connect

TENANTS = {"shop": {"token": "shop-secret"}, "blog": {"token": "blog-secret"}}
AUTH_ERROR = 0x20
LAST_WORDS = {
    "quit": packet(Opcode.QUIT),
    "quiet quit": packet(Opcode.QUITQ),
    "bad magic": packet(Opcode.NOOP) + bytes(24),
    "long key": packet(Opcode.GET, b"k" * 251),
    "no key": packet(Opcode.GET),
    "no extras": packet(Opcode.SET, b"k", b"v"),
    "stray value": packet(Opcode.DELETE, b"k", b"v"),
    "stray key": packet(Opcode.NOOP, b"k"),
    "body shorter than its key": HEADER.pack(0x80, Opcode.GET, 2, 0, 0, 0, 1, 0, 0) + b"kk",
}


def plain(user, token):
    return packet(Opcode.AUTH, b"PLAIN", b"\0%b\0%b" % (user, token))


async def test_a_connection_ends_as_with_memcached(server):
    with memcached() as reference:
        for name, data in LAST_WORDS.items():
            async with connect(server.address) as ours, connect(reference.address) as theirs:
                ours.send(data)
                theirs.send(data)
                assert await ours.reader.read() == await theirs.reader.read(), name


async def test_an_oversized_value_is_refused_in_step(wire, start):
    big = packet(Opcode.SETQ, b"k", packet(Opcode.FLUSH) * 100_000, bytes(8))
    _, refusal, get = await ask(wire, set_packet(b"k", b"old"), big, packet(Opcode.GET, b"k"))
    assert (refusal.status, refusal.value) == (3, b"Too large.")
    assert get.value == (b"Not found" if start is cache_server else b"old")


async def test_stats_come_a_packet_each(wire):
    _, *fields, end = await ask(wire, set_packet(b"k", b"v"), packet(Opcode.STAT))
    assert {field.key: field.value for field in fields}[b"cmd_set"] == b"1"
    assert (end.status, end.key, end.value) == (0, b"", b"")
    assert len(await ask(wire, packet(Opcode.STAT, b"reset"))) == 1


async def test_a_flush_may_be_delayed(wire):
    flush = packet(Opcode.FLUSHQ, extras=struct.pack(">I", 1000))
    await ask(wire, set_packet(b"k", b"v"), flush, packet(Opcode.GET, b"k"))
    stats = {field.key: field.value for field in await ask(wire, packet(Opcode.STAT))}
    assert (stats[b"cmd_flush"], stats[b"get_hits"]) == (b"1", b"1")


@pytest.mark.parametrize(
    ("protocol", "data", "reply"),
    [
        ("binary", b"version\r\n", b""),
        ("ascii", packet(Opcode.VERSION) + b"\r\nquit\r\n", b"ERROR\r\n"),
    ],
    ids=["binary", "ascii"],
)
async def test_a_listener_may_speak_one_protocol(monkeypatch, protocol, data, reply):
    monkeypatch.setattr(
        TenantListener, "protocol", property(lambda _: protocol, lambda *_: None), False
    )
    async with cache_server() as server, connect(server.address) as wire:
        wire.send(data)
        assert await wire.reader.read() == reply


async def test_sasl_plain_chooses_the_tenant(start):
    async with (
        start(tenants=TENANTS) as server,
        connect(server.address) as shop,
        connect(server.address) as blog,
    ):
        mechanisms, welcome, stored, again = await ask(
            shop,
            packet(Opcode.LIST_MECHANISMS),
            plain(b"shop", b"shop-secret"),
            set_packet(b"k", bytes(100_000)),
            plain(b"blog", b"blog-secret"),
        )
        assert (mechanisms.value, welcome.value) == (b"PLAIN", b"Authenticated")
        assert (stored.status, again.status) == (0, 0x81)
        get = packet(Opcode.GET, b"k")
        assert (await ask(blog, plain(b"blog", b"blog-secret"), get))[1].status == 1
        assert (await ask(shop, get))[0].status == 0


async def test_wrong_credentials_end_the_connection_at_the_eighth(start):
    attempts = [
        plain(b"shop", b"guess"),
        plain(b"blog", b"shop-secret"),
        plain(b"shop", b"not shop-secret"),
        plain(b"shop", b"shop-secret\0"),
        plain(b"shop", b""),
        packet(Opcode.AUTH, b"PLAIN", b"shop-secret"),
        packet(Opcode.AUTH, b"CRAM-MD5", b"\0shop\0shop-secret"),
        packet(Opcode.STEP, b"PLAIN"),
    ]
    async with start(tenants=TENANTS) as server, connect(server.address) as wire:
        wire.send(b"".join(attempts) + plain(b"shop", b"shop-secret"))
        assert [(await read_reply(wire)).status for _ in attempts] == [AUTH_ERROR] * 8
        assert await wire.reader.read() == b""


async def test_nothing_else_works_before_logging_in(start):
    others = [packet(opcode) for opcode in (Opcode.VERSION, Opcode.STAT, Opcode.FLUSHQ, 0xEE)]
    others += [packet(Opcode.GETQ, b"k"), set_packet(b"auth", b"shop shop-secret")]
    async with start(tenants=TENANTS) as server:
        for data in others:
            async with connect(server.address) as wire:
                wire.send(data)
                assert (await read_reply(wire)).status == AUTH_ERROR
                assert await wire.reader.read() == b""
