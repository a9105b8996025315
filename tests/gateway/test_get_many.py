"""A multi-get as one call to the store, and calls that share a trip to one that pipelines."""

import pytest

from microfuge import StoreError
from microfuge.core.errors import StoreBusy
from microfuge.pipeline import pages
from tests.support.servers import HeldStore, gateway_server
from tests.support.wire import connect, set_command, until, value_reply


class BatchingStore(HeldStore):
    def batches(self, key):
        return True

    async def get_many(self, keys):
        def find():
            return [StoreError("corrupt") if key == b"bad" else self.peek(key) for key in keys]

        return await self._reply("get_many", list(keys), find)

    async def write_many(self, keys, records):
        self.calls.append(("write_many", list(keys)))
        return await super().write_many(keys, records)


@pytest.fixture
def store():
    store = BatchingStore()
    for key in (b"k:1", b"k:2", b"k:3", b"q:1", b"q:2"):
        store.preload(key, key.upper())
    return store


def values(*keys):
    return b"".join(value_reply(key, key.upper())[:-5] for key in keys) + b"END\r\n"


async def test_a_multi_get_is_one_call_for_each_node_and_class_whatever_the_limit(store, gateway):
    store.read_nodes = lambda key: ["odd" if key[-1] % 2 else "even"]
    wire, _ = await gateway(store={"concurrency": 1})
    reply = await wire.ask(b"get k:1 k:2 q:1 k:3 k:4 k:1 q:3 k:5\r\n")
    assert reply == values(b"k:1", b"k:2", b"q:1", b"k:3", b"k:1")
    calls = [[b"k:1", b"k:3", b"k:5"], [b"k:2", b"k:4"], [b"q:1", b"q:3"]]
    assert sorted(keys for _, keys in store.calls) == calls
    assert await wire.ask(b"get k:2 k:3\r\n") == values(b"k:2", b"k:3")
    assert len(store.calls) == 3


async def test_keys_with_other_deadlines_go_apart(store, gateway):
    wire, _ = await gateway()
    await wire.ask(b"mg k:1 q Pd9000000\r\nmg k:2 q Pd8000000\r\nmg k:3 q Pd9000000\r\n")
    assert store.calls == [("get_many", [b"k:1", b"k:3"]), ("get", b"k:2")]


async def test_a_key_is_read_once_and_a_write_outdates_only_its_own(store, gateway):
    wire, other = await gateway()
    store.hold("get_many")
    wire.send(b"get k:1 k:2 k:3\r\n")
    await until(lambda: store.calls)
    await other.ask(set_command(b"k:2", b"new"))
    wire.send(b"get k:1\r\nget k:3 k:1\r\n")
    await other.until_stat("shared_reads", 3)
    store.release()
    assert (await wire.replies()).endswith(values(b"k:1") + values(b"k:3", b"k:1"))
    reply = await other.ask(b"get k:2\r\nget k:3\r\n")
    assert reply == value_reply(b"k:2", b"new") + values(b"k:3")
    assert (len(store.keys_of("get_many")), store.keys_of("get")) == (1, [])


async def test_a_lone_read_does_not_wait_for_a_multi_get_that_is_still_queued(store, gateway):
    wire, other = await gateway(store={"concurrency": 1})
    store.hold("get", "get_many")
    wire.send(b"get first\r\nget k:1 k:2\r\n")
    await other.until_stat("tickets_waiting", 1)
    other.send(b"mg k:1 v Pd60000000\r\n")
    async with connect(wire.writer.get_extra_info("peername")) as third:
        await third.until_stat("tickets_waiting", 2)
    store.release()
    assert await other.replies() == b"VA 3\r\nK:1\r\n"
    assert await wire.replies() == b"END\r\n" + values(b"k:1", b"k:2")
    assert store.keys_of("get") == [b"first", b"k:1"]


async def test_a_multi_gets_latency_is_not_taken_for_that_of_lone_reads(store):
    async with gateway_server(store) as server, connect(server.address) as wire:
        await wire.ask(b"get k:0\r\nget k:1 k:2 k:3\r\n")
        classes = {each.name for each, _ in server._routes["default"].own.classes()}
    assert classes == {"k:*", "k:* x4"}


async def test_a_refused_multi_get_is_tried_again_as_one(store, gateway):
    wire, _ = await gateway()
    store.failure = StoreBusy("busy")
    assert await wire.ask(b"get k:1 k:2\r\n") == b"SERVER_ERROR busy\r\n"
    assert store.calls == [("get_many", [b"k:1", b"k:2"])] * 3
    assert (await wire.stats())["tickets_granted"] == 0


async def test_large_values_are_fetched_a_few_at_a_time(store, gateway, monkeypatch):
    monkeypatch.setattr(pages, "CALL_BYTES", 6)
    wire, _ = await gateway()
    await wire.ask(b"get q:1\r\n")
    await wire.ask(b"get k:1 k:2 k:3 k:4\r\n")
    assert store.keys_of("get_many") == [[b"k:1", b"k:2"], [b"k:3", b"k:4"]]


async def test_one_turns_calls_share_a_trip_and_a_bad_key_fails_alone(store, gateway):
    store.pipelines = True
    wire, _ = await gateway()
    reply = await wire.ask(b"get k:1\r\nget bad\r\nget q:1\r\n")
    assert reply == values(b"k:1") + b"SERVER_ERROR corrupt\r\n" + values(b"q:1")
    assert store.calls == [("get_many", [b"k:1", b"bad", b"q:1"])]


async def test_writes_share_a_trip_but_never_two_of_one_key(store, gateway):
    store.pipelines = True
    wire, _ = await gateway()
    writes = set_command(b"a", b"1") + set_command(b"a", b"2") + b"delete k:1\r\ndelete none\r\n"
    assert await wire.ask(writes) == b"STORED\r\nSTORED\r\nDELETED\r\nNOT_FOUND\r\n"
    assert store.keys_of("write_many") == [[b"a", b"k:1", b"none"], [b"a"]]
    assert store.peek(b"a").value == b"2"


async def test_writes_that_stall_together_are_all_unknown_and_keep_their_keys(store, gateway):
    store.pipelines = True
    wire, _ = await gateway(store={"timeout": "100ms"})
    store.hold("put")
    replies = await wire.ask(set_command(b"a", b"1") + set_command(b"b", b"1"))
    assert replies.count(b"outcome is unknown") == 2
    assert b"nothing was written" in await wire.ask(set_command(b"b", b"2"))
    store.release()
    await until(lambda: store.peek(b"b"))
    assert store.keys_of("put") == [b"a", b"b"]
