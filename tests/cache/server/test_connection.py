import random
import socket
import sys
from types import SimpleNamespace

import pytest

from microfuge.cache.server.connection import ClientConnection
from microfuge.cache.server.service import Service
from microfuge.cache.storage.pool import MemoryPool
from microfuge.cache.storage.table import Table
from tests.support.servers import cache_server
from tests.support.wire import connect, set_command, value_reply

TOO_LARGE = b"SERVER_ERROR object too large for cache\r\n"


async def test_a_hit_runs_no_python_code():
    ours, theirs = socket.socketpair()
    table = Table(MemoryPool(1 << 20))
    table.put(b"k", b"v", 0)
    service = Service(table, 1024, None, backend=object())
    service.set_deadlines({b"k": 0.02})
    connection = ClientConnection(
        SimpleNamespace(admit=bool, protocol="auto", open_service=service)
    )
    connection.connection_made(SimpleNamespace(get_extra_info={"socket": ours}.get))
    calls = []
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code))
    connection.data_received(b"get k\r\nmg k v Pd20000\r\n")
    sys.setprofile(None)
    with ours, theirs:
        assert theirs.recv(100) == value_reply(b"k", b"v") + b"VA 1\r\nv\r\n"
    assert calls == []


@pytest.mark.parametrize(("extra", "reply"), [(b"", TOO_LARGE), (b" noreply", b"")])
async def test_an_oversized_value_is_refused_in_step(wire, start, extra, reply):
    await wire.ask(set_command(b"k", b"old"))
    assert await wire.ask(set_command(b"k", b"get k\r\n" * 300_000, extra=extra)) == reply
    # A gateway's store still has the old value.
    left = b"END\r\n" if start is cache_server else value_reply(b"k", b"old")
    assert await wire.ask(b"get k\r\n") == left


@pytest.mark.parametrize(
    "line", [b"set k 0 0 2147483647", b"add k 0 0 2147483646", b"ms k 4294967295"]
)
async def test_no_body_is_awaited_after_an_impossible_length(wire, line):
    assert await wire.ask(line + b"\r\n") == b"CLIENT_ERROR bad command line format\r\n"


async def test_append_cannot_pass_the_size_limit(wire):
    await wire.ask(set_command(b"k", bytes(1 << 20)))
    assert await wire.ask(set_command(b"k", b"x", command=b"append")) == b"NOT_STORED\r\n"


@pytest.mark.parametrize(
    "line", [b"x" * 8192, b"get " + b"k " * ((1 << 20) - 2)], ids=["any", "get"]
)
async def test_an_endless_line_ends_only_its_connection(server, wire, line):
    async with connect(server.address) as endless:
        endless.send(line)
        assert await endless.reader.read() == b"CLIENT_ERROR line too long\r\n"
    assert await wire.ask(b"get k\r\n") == b"END\r\n"


@pytest.mark.parametrize(
    "request_", [b"get k\r\n" * 2000, b"get" + b" k" * 2000 + b"\r\n"], ids="ab"
)
async def test_a_client_that_never_reads_is_not_served_ahead(server, wire, request_):
    await wire.ask(set_command(b"k", bytes(1 << 20)))
    with socket.create_connection(server.address) as deaf:
        deaf.sendall(request_)
        while (await wire.stats())["get_hits"] == 0:
            pass
        for _ in range(200):
            stats = await wire.stats()
        assert stats["get_hits"] < 50


async def test_a_slow_reader_gets_every_reply(wire):
    value = random.Random(0).randbytes(500_000)
    await wire.ask(set_command(b"k", value))
    assert await wire.ask(b"get k\r\n" * 60) == value_reply(b"k", value) * 60


@pytest.mark.parametrize("ending", ["quit", "half-close"])
async def test_replies_are_sent_before_the_connection_ends(wire, ending):
    wire.send(set_command(b"k", b"v") + b"get k\r\n" * 2000)
    if ending == "quit":
        wire.send(b"quit\r\n")
    else:
        wire.writer.write_eof()
    assert await wire.reader.read() == b"STORED\r\n" + value_reply(b"k", b"v") * 2000


async def test_connections_past_the_limit_are_refused(start):
    async with start(server={"max_connections": 1}) as server, connect(server.address) as first:
        await first.replies()
        async with connect(server.address) as second:
            assert await second.reader.read() == b"ERROR Too many open connections\r\n"
        assert (await first.stats())["rejected_connections"] == 1


@pytest.mark.parametrize("seed", range(3))
async def test_mangled_commands_harm_no_other_connection(server, wire, seed):
    rng = random.Random(seed)
    words = b"get gets gat set cas append incr delete touch mg ms md stats noreply k 0 1 -1 3 v t"
    words = [*words.split(), b"9" * 30, b"Pd", b"Pd1", b"O", b"T", b"M", b"\0", b"\xff", b"\r"]
    await wire.ask(set_command(b"safe", b"v"))
    for _ in range(20):
        async with connect(server.address) as mangler:
            for _ in range(200):
                mangler.send(b" ".join(rng.choices(words, k=rng.randrange(7))) + b"\r\n")
            mangler.writer.write_eof()
            assert b"internal" not in await mangler.reader.read()
    assert await wire.ask(b"get safe\r\n") == value_reply(b"safe", b"v")


async def test_expired_items_are_reclaimed_unasked():
    async with cache_server() as server, connect(server.address) as wire:
        await wire.ask(set_command(b"k", b"v") + b"flush_all\r\n")
        await wire.until_stat("curr_items", 0)
        assert (await wire.stats())["bytes"] == 0
