import asyncio
import contextlib

import pytest

from microfuge.clients import Record, open_store
from microfuge.stores.redis import replicas as redis_replicas
from tests.support.processes import free_port
from tests.support.redis_nodes import PASSWORD, Node, new_key
from tests.support.servers import gateway_server
from tests.support.wire import connect, set_command, until, value_reply


@pytest.fixture
def key():
    return new_key()


@pytest.fixture
def replica(replicated):
    yield replicated.replicas[0]
    replicated.settle()


@pytest.fixture
async def store(replicated, replica, key, monkeypatch):
    monkeypatch.setattr(redis_replicas, "CHECK_EVERY_SECONDS", 0.02)
    async with open_store(replicated.url) as store:
        await store.put(key, b"v")
        await until(lambda: len(store.read_nodes(key)) == 3 and replica.raw.exists(key))
        yield store


async def test_replicas_are_read_only_when_the_url_lists_them(replicated, key):
    async with open_store(replicated.url.partition("?")[0]) as store:
        assert list(store.read_nodes(key)) == [replicated.primary.name]


async def test_a_replica_may_be_stale_but_get_and_absence_are_not(store, replica, key):
    replica.raw.config_set("replica-read-only", "no")
    replica.raw.set(key, "stale")
    assert await store.get_from(replica.name, key) == Record(b"stale")
    assert await store.get(key) == Record(b"v")
    assert await store.get_from(store.node(key), key) == Record(b"v")
    await store.put(other := key + b"other", b"w")
    await until(lambda: replica.raw.delete(other))
    found = await store.get_many_from(replica.name, [other, key, key + b"absent"])
    assert found == [Record(b"w"), Record(b"stale"), None]
    replica.raw.delete(key)
    assert await store.get_from(replica.name, key) == Record(b"v")


@pytest.mark.parametrize("how", ["killed", "frozen"])
async def test_a_failed_replica_is_passed_over_until_it_is_back(store, replica, key, how):
    with getattr(replica, how)():
        async with asyncio.timeout(20):  # Less than the backstop.
            assert await store.get_from(replica.name, key) == Record(b"v")
        assert replica.name not in store.read_nodes(key)
    await until(lambda: replica.name in store.read_nodes(key))


async def test_replicas_serve_while_the_primary_hangs(store, replicated, key):
    with replicated.primary.frozen():
        await until(lambda: store.read_nodes(key) == [node.name for node in replicated.replicas])
        assert await store.get_from(store.read_nodes(key)[0], key) == Record(b"v")


async def test_a_gateway_reads_replicas_writes_the_primary_and_outlives_a_replica(
    store, replicated, replica, key
):
    async def read_cold():
        await wire.ask(b"flush_all\r\n")
        assert await wire.ask(b"get %b\r\n" % key) == value_reply(key, b"1", 7)

    def reads(node):
        return node.calls("mget")

    # With a feed, a key that has just been written avoids the replicas.
    serving = gateway_server(store, store={"feed": False})
    async with serving as gateway, connect(gateway.address) as wire:
        assert await wire.ask(set_command(key, b"1", flags=7)) == b"STORED\r\n"
        await until(lambda: all(each.raw.type(key) == b"hash" for each in replicated.replicas))
        before = reads(replicated.primary), sum(map(reads, replicated.replicas))
        for _ in range(60):
            await read_cold()
        by_replicas = sum(map(reads, replicated.replicas)) - before[1]
        assert by_replicas > 0
        assert reads(replicated.primary) - before[0] == 60 - by_replicas

        with replica.killed():
            for _ in range(30):
                await read_cold()
        replicated.settle()
        await until(lambda: len(store.read_nodes(key)) == 3)

        for each in replicated.replicas:
            each.raw.config_set("replica-read-only", "no")
            each.raw.hset(key, "value", "100")
        await wire.ask(b"flush_all\r\n")
        for count in range(2, 22):
            assert await wire.ask(b"incr %b 1\r\n" % key) == b"%d\r\n" % count


async def test_a_server_that_is_no_live_copy_is_not_read(redis, replicated, key, caplog):
    with contextlib.ExitStack() as stack:
        lone, unlinked = Node(stack), Node(stack, "--replicaof", "127.0.0.1", redis.port)
        foreign = Node(stack, "--replicaof", "127.0.0.1", lone.port)
        await until(foreign.is_linked)
        faults = {
            lone.name: "it is not a replica",
            unlinked.name: "it is not linked to its primary",  # That has no password.
            foreign.name: f"it is not known to replicate {replicated.primary.name}",
            f"127.0.0.1:{free_port()}": "cannot use Redis",
        }
        url = f"redis://:{PASSWORD}@{replicated.primary.name}?read_replicas={','.join(faults)}"
        lone.raw.set(key, "foreign")
        async with open_store(url) as store:
            assert store.read_nodes(key) == [replicated.primary.name]
            for name, fault in faults.items():
                assert await store.get_from(name, key) is None
                assert f"reads avoid {name}: {fault}" in caplog.text
    assert PASSWORD not in caplog.text
