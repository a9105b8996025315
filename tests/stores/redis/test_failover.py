"""A primary is replaced: behind one address, or by Sentinels."""

import asyncio
import contextlib

import pytest

from microfuge.clients import Record, open_store
from microfuge.core.errors import StoreError
from microfuge.stores.redis import discovery, pool
from tests.support.processes import free_port, wait_until
from tests.support.redis_nodes import PASSWORD, Monitored, Node, Sentinel, sentinel_url
from tests.support.relay import Relay
from tests.support.wire import until


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
async def behind_address(stack, monkeypatch):
    """A store with connections to one server, whose address now leads to another."""
    old, new = Node(stack), Node(stack)
    async with (
        Relay(old.port) as address,
        open_store(f"redis://:{PASSWORD}@127.0.0.1:{address.port}") as store,
    ):
        await asyncio.gather(*(store.put(b"k", b"old") for _ in range(8)))
        new.raw.set("k", "new")
        address.target_port = new.port
        monkeypatch.setattr(pool, "RECHECK_SECONDS", 0)
        yield store, old, new


def demote(node):
    node.raw.replicaof("127.0.0.1", free_port())


async def until_written(store, value):
    async with asyncio.timeout(60):
        while True:
            with contextlib.suppress(StoreError):
                return await store.put(b"k", value)
            await asyncio.sleep(0.02)


@pytest.mark.parametrize("flags", [0, 1])
async def test_writes_follow_the_address_without_an_error(behind_address, flags):
    store, old, new = behind_address
    demote(old)
    await asyncio.gather(*(store.put(b"%d" % n, b"v", flags=flags) for n in range(8)))
    assert new.raw.dbsize() == 9


async def test_reads_follow_the_address_though_nothing_is_written(behind_address):
    store, old, _ = behind_address
    demote(old)
    assert await asyncio.gather(*(store.get(b"k") for _ in range(8))) == [Record(b"new")] * 8


async def test_a_server_that_hangs_costs_one_call(behind_address):
    store, old, _ = behind_address
    with old.frozen():
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(store.get(b"k"), 0.05)
        assert await asyncio.wait_for(store.get(b"k"), 10) == Record(b"new")


async def test_a_replica_with_no_successor_is_still_read(stack, fails):
    node = Node(stack)
    async with open_store(f"redis://:{PASSWORD}@{node.name}") as store:
        await store.put(b"k", b"v")
        demote(node)
        with fails("read-only replica"):
            await store.put(b"k", b"lost")
        assert await store.get(b"k") == Record(b"v")


async def test_the_newest_sentinel_is_believed_and_none_is_needed_meanwhile(stack):
    group = Monitored(stack, replicas=1, sentinels=1)
    [sentinel], [heir] = group.sentinels, group.replicas
    behind = Sentinel(stack, Node(stack))  # It knows of no failover, and names another server.
    async with open_store(sentinel_url(sentinel, behind) + "&read_replicas=true") as store:
        assert store.read_nodes(b"k") == [group.primary.name, heir.name]
        sentinel.ask("FAILOVER", "shop")
        await until(lambda: store.node(b"k") == heir.name)
        async with open_store(sentinel_url(behind, sentinel)) as later:
            assert later.node(b"k") == heir.name
        sentinel.process.kill()
        await store._refresh(10)
        behind.process.kill()
        await store.put(b"k", b"v")
    heir.raw.select(1)
    assert heir.raw.get("k") == b"v"


async def test_a_replica_that_the_sentinels_still_name_is_not_read(stack, fails, monkeypatch):
    monkeypatch.setattr(discovery, "PATIENCE_SECONDS", 0)
    group = Monitored(stack, replicas=0, sentinels=1)
    async with open_store(group.url) as store:
        demote(group.primary)
        group.primary.raw.client_kill_filter(_type="normal")
        with fails("replica"):
            await store.get(b"k")


@pytest.mark.slow
@pytest.mark.parametrize("how", ["killed", "frozen"])
async def test_sentinels_replace_a_primary_and_calls_follow(stack, how):
    group = Monitored(stack, replicas=1, sentinels=3)
    wait_until(lambda: all(len(each.ask("SENTINELS", "shop")) == 2 for each in group.sentinels))
    async with open_store(group.url) as store:
        await store.put(b"kept", b"v")
        wait_until(lambda: group.replicas[0].raw.info("keyspace"))
        with getattr(group.primary, how)():
            for each in group.sentinels:
                each.ask("SET", "shop", "down-after-milliseconds", 1500)
            if how == "frozen":  # A read that was waiting goes on to the new primary.
                assert await store.get(b"kept") == Record(b"v")
            await until_written(store, b"after")
            assert store.node(b"k") == group.replicas[0].name
            assert await store.get(b"kept") == Record(b"v")


async def test_open_says_what_is_wrong_with_a_sentinel_url(sentinel, redis, fails):
    [one] = sentinel.sentinels
    for url, message in [
        (f"redis://:other-{PASSWORD}@{one.name}", r"is a Sentinel, which needs redis\+sentinel://"),
        (f"redis+sentinel://127.0.0.1:{redis.port}/shop", "is not a Sentinel"),
        (sentinel_url(one, path="other"), "no primary of that name"),
        (sentinel_url(one, path="shop/99"), "no such database"),
        (sentinel_url(one).partition("?")[0], f"{one.name}: the password is wrong"),
        (sentinel_url(one).replace(PASSWORD, "x", 1), f"{sentinel.primary.name}: the password"),
    ]:
        with fails(message):
            await open_store(url).open()
