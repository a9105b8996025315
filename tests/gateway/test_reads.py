import tracemalloc

import pytest

from microfuge import StoreError
from microfuge.clients import Record
from tests.support.wire import set_command, until, value_reply


async def test_a_miss_is_read_through_once(store, gateway):
    wire, _ = await gateway()
    store.preload(b"k", b"", flags=3)
    for _ in range(2):
        assert await wire.ask(b"get k\r\n") == value_reply(b"k", b"", 3)
    assert store.calls == [("get", b"k")]


@pytest.mark.parametrize("key", [b"cold", b"absent"])
async def test_concurrent_misses_share_one_read(store, gateway, key):
    wire, other = await gateway()
    store.preload(b"cold", b"v")
    store.hold("get")
    wire.send(b"get %b\r\n" % key * 100)
    await other.until_stat("shared_reads", 99)
    store.release()
    assert await wire.replies() == (value_reply(key, b"v") if key == b"cold" else b"END\r\n") * 100
    assert store.calls == [("get", key)]


@pytest.mark.parametrize(("absent_ttl", "reads"), [("0s", 2), ("1m", 1)])
async def test_caching_absence_is_an_option(store, gateway, absent_ttl, reads):
    wire, _ = await gateway(cache={"absent_ttl": absent_ttl})
    for _ in range(2):
        assert await wire.ask(b"get k\r\n") == b"END\r\n"
    assert len(store.calls) == reads
    added = await wire.ask(set_command(b"k", b"v", command=b"add") + b"get k\r\n")
    assert added == b"STORED\r\n" + value_reply(b"k", b"v")


@pytest.mark.parametrize("flush", [b"", b"flush_all\r\n"])
@pytest.mark.parametrize(
    ("write", "expected"),
    [(set_command(b"k", b"v2"), value_reply(b"k", b"v2")), (b"delete k\r\n", b"END\r\n")],
)
async def test_a_slow_fill_never_beats_a_later_write(store, gateway, write, expected, flush):
    reader, writer = await gateway()
    store.preload(b"k", b"v1")
    store.hold("get")
    reader.send(b"get k\r\n")
    await until(lambda: store.calls)
    await writer.ask(write + flush)
    writer.send(b"get k\r\n")
    store.release()
    assert await reader.replies() == value_reply(b"k", b"v1")
    assert await writer.replies() == expected
    assert await reader.ask(b"get k\r\n") == expected


@pytest.mark.parametrize(("ttl", "fill_ttl"), [(0.05, "5m"), (None, "50ms")])
async def test_a_fill_outlives_neither_the_record_nor_fill_ttl(store, gateway, ttl, fill_ttl):
    wire, _ = await gateway(cache={"fill_ttl": fill_ttl})
    store.preload(b"k", b"old", ttl=ttl)
    store.delay = iter([0, 0.06, 0, 0]).__next__  # the first reply is older than either limit
    await wire.ask(b"get k\r\n")
    store.preload(b"k", b"new")
    assert await wire.ask(b"get k\r\n") == value_reply(b"k", b"new")


async def test_clients_see_the_records_expiry_not_fill_ttl(store, gateway):
    wire, _ = await gateway(cache={"fill_ttl": "1m"})
    store.preload(b"k", b"v")
    assert await wire.ask(b"mg k t\r\n") == await wire.ask(b"mg k t\r\n") == b"HD t-1\r\n"


@pytest.mark.parametrize("request_", [b"get a b c\r\n", b"mg a q\r\nmg b q\r\nmg c q\r\n"])
async def test_reads_on_one_connection_reach_the_store_together(store, gateway, request_):
    wire, _ = await gateway()
    store.hold("get")
    wire.send(request_)
    await until(lambda: len(store.calls) == 3)
    assert store.keys_of("get") == [b"a", b"b", b"c"]


@pytest.mark.parametrize(
    ("on_reject", "values"), [(None, b""), ("error", b"VALUE b 0 1\r\nv\r\n" * 2)]
)
async def test_a_stalled_key_fails_its_multi_get(store, gateway, on_reject, values):
    tenants = {"default": {"on_reject": on_reject}}
    wire, other = await gateway(store={"timeout": "200ms"}, tenants=tenants)
    await wire.ask(set_command(b"b", b"v"))
    store.hold("get")
    hit = value_reply(b"b", b"v")
    wire.send(b"get b\r\nget b a b\r\nget b\r\n")
    assert await other.ask(b"get b\r\n") == hit
    assert await wire.replies() == hit + values + b"SERVER_ERROR the store timed out\r\n" + hit


@pytest.mark.parametrize(
    ("failure", "message"),
    [(StoreError("down\r\nEND"), b"down END"), (KeyError("secret"), b"internal error")],
)
async def test_a_failed_store_is_an_error_never_a_miss(store, gateway, failure, message):
    wire, _ = await gateway(tenants={"default": {"on_reject": "miss"}})
    store.failure = failure
    assert await wire.ask(b"get k\r\nmg k v\r\n") == b"SERVER_ERROR %b\r\n" % message * 2
    stats = await wire.stats()
    assert (stats["reads_failed"], stats["tickets_granted"]) == (2, 0)


async def test_a_value_over_the_item_limit_is_served_but_not_cached(store, gateway):
    wire, _ = await gateway(cache={"max_item_size": "1KB"})
    store.preload(b"k", bytes(2000))
    assert await wire.ask(b"get k\r\n") == value_reply(b"k", bytes(2000))
    assert (await wire.stats())["curr_items"] == 0


@pytest.mark.parametrize("leave", ["abort", "close"])
async def test_reads_of_a_client_that_left_are_not_sent(store, gateway, leave):
    wire, other = await gateway(store={"concurrency": 1, "timeout": "30s"})
    store.hold("get")
    wire.send(b"get a b c\r\n")
    await other.until_stat("tickets_waiting", 2)
    getattr(wire.writer.transport, leave)()
    await other.until_stat("tickets_waiting", 0)
    store.release()
    await other.until_stat("tickets_granted", 0)
    assert store.keys_of("get") == [b"a"]


async def test_a_paused_store_holds_a_bounded_backlog_and_then_recovers(store, gateway):
    wire, other = await gateway(store={"concurrency": 2, "timeout": "30s"})
    store.hold("get")
    wire.send(b"".join(b"get k%d\r\n" % number for number in range(3000)))
    await other.until_stat("tickets_waiting", 254)
    assert (await other.stats())["cmd_get"] == 256
    store.release()
    assert await wire.replies() == b"END\r\n" * 3000


async def test_a_read_from_before_flush_all_does_not_fill(store, gateway):
    reader, other = await gateway()
    store.preload(b"k", b"v1")
    store.hold("get")
    reader.send(b"get k\r\n")
    await until(lambda: store.calls)
    store.preload(b"k", b"v2")
    await other.ask(b"flush_all\r\n")
    store.release()
    await reader.replies()
    assert await other.ask(b"get k\r\n") == value_reply(b"k", b"v2")


async def test_large_values_are_not_piled_up_behind_a_stalled_reply(store, gateway):
    wire, other = await gateway(cache={"memory": "2MB"})
    keys = [b"k%d" % number for number in range(40)]
    for key in keys:
        store.preload(key, key * 300_000)
    store.hold("put")
    tracemalloc.start()
    wire.send(set_command(b"stalled", b"v") + b"".join(b"mg %b v\r\n" % key for key in keys * 2))
    store.peek = lambda key, peek=store.peek: Record(bytes(bytearray(peek(key).value)))
    await until(lambda: len(store.calls) > len(keys))
    await other.until_stat("tickets_granted", 1)
    held_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held_bytes < 10 << 20
    store.release()
    values = b"".join(b"VA %d\r\n%b\r\n" % (len(key) * 300_000, key * 300_000) for key in keys)
    assert await wire.replies() == b"STORED\r\n" + values * 2
