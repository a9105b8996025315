import pytest

from microfuge import StoreError
from microfuge.core.errors import OutcomeUnknown
from tests.support.wire import set_command, until, value_reply

UNKNOWN = b"SERVER_ERROR the store timed out; the outcome is unknown\r\n"


async def test_a_write_shows_only_once_the_store_has_it(store, gateway):
    writer, reader = await gateway()
    await writer.ask(set_command(b"k", b"v1"))
    store.hold("put")
    writer.send(set_command(b"k", b"v2"))
    await until(lambda: len(store.calls) == 2)
    assert await reader.ask(b"get k\r\n") == value_reply(b"k", b"v1")
    assert (await reader.stats())["cmd_set"] == 1
    store.release()
    assert await writer.line() == b"STORED\r\n"
    assert await reader.ask(b"get k\r\n") == value_reply(b"k", b"v2")


@pytest.mark.parametrize(("extra", "reply"), [(b"", b"SERVER_ERROR full\r\n"), (b" noreply", b"")])
async def test_a_refused_write_leaves_nothing_in_the_cache(store, gateway, caplog, extra, reply):
    wire, _ = await gateway()
    await wire.ask(set_command(b"k", b"old"))
    store.failure = StoreError("full")
    assert await wire.ask(set_command(b"k", b"new", extra=extra)) == reply
    stats = await wire.stats()
    assert (stats["curr_items"], stats["noreply_failed"]) == (0, bool(extra))
    assert "failed: full" in caplog.text


async def test_a_write_that_stalls_is_applied_once_and_reported_unknown(store, gateway):
    wire, _ = await gateway(store={"timeout": "100ms"})
    await wire.ask(set_command(b"n", b"1"))
    store.hold("put")
    assert await wire.ask(b"incr n 1\r\n") == UNKNOWN
    # A later write must not pass it.
    busy = b"SERVER_ERROR the store is busy; nothing was written\r\n"
    assert await wire.ask(set_command(b"n", b"9")) == busy
    store.release()
    assert await wire.ask(b"get n\r\n") == value_reply(b"n", b"2")
    assert len(store.keys_of("put")) == 2
    assert (await wire.stats())["tickets_granted"] == 0


async def test_concurrent_increments_are_all_counted(store, gateway):
    wires = await gateway()
    store.preload(b"n", b"0")
    for wire in wires:
        wire.send(b"incr n 1\r\n" * 100)
    replies = [int(line) for wire in wires for line in (await wire.replies()).split()]
    assert sorted(replies) == list(range(1, 201))


async def test_writes_go_by_the_store_not_by_a_stale_copy(store, gateway):
    wire, _ = await gateway()
    await wire.ask(set_command(b"n", b"1"))
    token = await wire.cas_of(b"n")
    store.preload(b"n", b"40")
    assert await wire.ask(b"ms n 1 C%d\r\n5\r\nincr n 2\r\n" % token) == b"EX\r\n42\r\n"


async def test_a_cas_token_outlives_eviction(gateway):
    wire, _ = await gateway()
    await wire.ask(set_command(b"k", b"v1"))
    swap = b"flush_all\r\nms k 2 C%d\r\nv2\r\n" % await wire.cas_of(b"k")
    assert await wire.ask(swap + swap) == b"OK\r\nHD\r\nOK\r\nEX\r\n"


async def test_an_update_that_loses_a_race_in_the_store_starts_again(store, gateway):
    wire, _ = await gateway()
    store.preload(b"n", b"1")
    swap = store.swap

    async def lose_once(key, *_, **__):
        store.preload(key, b"10")
        store.swap = swap
        return False

    store.swap = lose_once
    assert await wire.ask(b"incr n 1\r\n") == b"11\r\n"


async def test_flush_all_empties_the_cache_and_never_the_store(store, gateway):
    wire, _ = await gateway()
    replies = await wire.ask(set_command(b"k", b"v") + b"flush_all\r\nget k\r\n")
    assert replies == b"STORED\r\nOK\r\n" + value_reply(b"k", b"v")
    assert store.calls == [("put", b"k"), ("get", b"k")]


async def test_the_writes_of_a_client_that_left_still_happen(store, gateway):
    wire, _ = await gateway()
    store.hold("put")
    wire.send(
        b"".join(set_command(b"k", b"%d" % n, extra=b" noreply") + b"get k\r\n" for n in (1, 2))
    )
    await until(lambda: store.calls)
    wire.writer.transport.abort()
    store.release()
    await until(lambda: store.peek(b"k") and store.peek(b"k").value == b"2")


async def test_pipelined_writes_are_not_passed_by_a_later_clients(store, gateway):
    first, second = await gateway()
    store.hold("put")
    first.send(b"".join(set_command(b"k", b"%d" % n, extra=b" noreply") for n in range(5)))
    await until(lambda: store.calls)
    second.send(set_command(b"k", b"last"))
    store.release()
    assert await second.line() == b"STORED\r\n"
    assert await first.ask(b"get k\r\n") == value_reply(b"k", b"last")


@pytest.mark.parametrize(
    ("write", "expected"),
    [
        (set_command(b"k", b"new", extra=b" noreply"), value_reply(b"k", b"new")),
        (b"append k 0 0 1 noreply\r\n!\r\n" * 2, value_reply(b"k", b"old!!")),
        (b"delete k noreply\r\n", b"END\r\n"),
    ],
)
async def test_a_read_waits_for_a_noreply_write_on_any_connection(store, gateway, write, expected):
    writer, reader = await gateway()
    await writer.ask(set_command(b"k", b"old"))
    store.delay = lambda: 0.02
    writer.send(write)
    writer.writer.close()
    await until(lambda: len(store.calls) > 1)
    assert await reader.ask(b"get k\r\n") == expected


@pytest.mark.parametrize(
    ("write", "reason"),
    [
        (set_command(b"k", bytes(2000), extra=b" noreply"), "too large"),
        (set_command(b"k", bytes(2000), command=b"append", extra=b" noreply"), "too large"),
        (b"set k 0 0 1 noreply\r\nlonger\r\n", "bad data chunk"),
        (set_command(b"k" * 251, b"v", extra=b" noreply"), "bad command line"),
        (b"incr k 1 noreply\r\n", "not a number"),
    ],
    ids=["large set", "large append", "long body", "long key", "incr of text"],
)
async def test_a_noreply_write_that_cannot_be_run_is_counted(gateway, caplog, write, reason):
    wire, _ = await gateway(cache={"max_item_size": "1KB"})
    await wire.ask(set_command(b"k", b"old"))
    assert await wire.ask(write + b"get k\r\n") == value_reply(b"k", b"old")
    stats = await wire.stats()
    assert (stats["noreply_failed"], stats["writes_failed"]) == (1, 1)
    assert reason in caplog.text


async def test_a_cas_token_survives_being_a_float(gateway):
    wire, _ = await gateway()
    await wire.ask(set_command(b"k", b"first"))
    for number in range(20):
        token = await wire.cas_of(b"k")
        assert token < 2**53
        assert await wire.ask(b"ms k 2 C%d\r\n%02d\r\n" % (float(token), number)) == b"HD\r\n"


async def test_a_write_whose_outcome_is_unknown_says_so(store, gateway):
    wire, _ = await gateway()
    store.failure = OutcomeUnknown("the connection was lost")
    assert b"the outcome is unknown" in await wire.ask(set_command(b"k", b"v"))
