"""Meta and binary commands where a store stands behind the cache."""

import struct

import pytest

from microfuge.core.errors import StoreError
from tests.support.binary import Opcode, ask, packet
from tests.support.wire import set_command, until


@pytest.mark.parametrize(
    "command", [b"mg new N30", b"mg k v R30 q", b"mg k T5 N5", b"md k I q", b"ms k 1 I C1\r\nx"]
)
async def test_win_tokens_and_stale_items_are_refused(gateway, store, command):
    wire, _ = await gateway()
    await wire.ask(set_command(b"k", b"v"))
    reply = await wire.ask(command + b"\r\n")
    assert reply.startswith(b"CLIENT_ERROR a gateway has no win tokens")
    assert store.calls == [("put", b"k")]


@pytest.mark.parametrize("command", [b"ms k 1 E7\r\nx", b"ma k E7", b"md k x E7"])
async def test_a_chosen_cas_token_is_refused(gateway, store, command):
    wire, _ = await gateway()
    assert (await wire.ask(command + b"\r\n")).startswith(b"CLIENT_ERROR a gateway makes its own")
    assert store.calls == []


async def test_counters_go_by_the_store_and_are_never_padded(gateway, store):
    text, binary = await gateway(cache={"absent_ttl": "1m"})
    assert await text.ask(b"mg n v\r\n") == b"EN\r\n"
    store.preload(b"n", b"10")
    assert (
        await text.ask(b"ma n N0 J5 MD v\r\nma new N100 J5 v\r\n") == b"VA 1\r\n9\r\nVA 1\r\n5\r\n"
    )
    assert store.peek(b"n").value == b"9"
    assert 50 < store.peek(b"new").ttl <= 100

    store.preload(b"n", b"41")
    extras = struct.pack(">QQI", 1, 7, 0)
    replies = await ask(binary, *(packet(Opcode.INCR, key, b"", extras) for key in (b"n", b"m")))
    assert [int.from_bytes(reply.value) for reply in replies] == [42, 7]
    assert store.peek(b"m").value == b"7"


async def test_the_read_that_fills_counts_as_a_fetch(gateway, store):
    wire, _ = await gateway()
    store.preload(b"k", b"v")
    assert await wire.ask(b"me k\r\n") == b"EN\r\n"
    assert [await wire.ask(b"mg k h\r\n") for _ in range(2)] == [b"HD h0\r\n", b"HD h1\r\n"]


async def test_on_reject_error_reports_a_failed_store_to_every_quiet_command(gateway, store):
    wire, _ = await gateway(tenants={"default": {"on_reject": "error"}})
    store.failure = StoreError("the store is down")
    reads = [packet(opcode, b"k") for opcode in (Opcode.GET, Opcode.GETQ, Opcode.GETKQ)]
    writes = [packet(Opcode.ADDQ, b"k", b"v", bytes(8)), packet(Opcode.DELETEQ, b"k")]
    replies = await ask(wire, *reads, *writes)
    assert [(reply.status, reply.value) for reply in replies] == [(0x84, b"the store is down")] * 5


async def test_a_rejection_is_busy(gateway, store):
    wire, _ = await gateway(tenants={"default": {"deadline": "1ms", "on_reject": "error"}})
    store.delay = lambda: 0.01
    for number in range(100):
        if replies := await ask(wire, packet(Opcode.GETKQ, b"%d" % number)):
            break
    assert replies[0].status == 0x85
    assert replies[0].value.startswith(b"rejected ")


async def test_a_read_under_way_at_a_delayed_flush_does_not_fill(gateway, store):
    reader, other = await gateway(store={"timeout": "30s"})
    store.preload(b"k", b"v")
    store.hold("get")
    await other.ask(set_command(b"marker", b"v"))
    reader.send(b"flush_all 1\r\nmg k\r\n")
    await until(lambda: store.keys_of("get"))
    await other.until_stat("curr_items", 0)
    store.release()
    assert await reader.replies() == b"OK\r\nHD\r\n"
    assert await other.ask(b"me k\r\n") == b"EN\r\n"
