import asyncio
import time

import pytest

from microfuge.core.feed import FeedRefused
from microfuge.gateway import feeds, follower
from microfuge.pipeline import local_cache
from tests.support.feeds import FedStore, catch_up, until_read
from tests.support.servers import gateway_server
from tests.support.wire import connect, set_command, settings_for, until, value_reply


@pytest.fixture
def store():
    return FedStore()


@pytest.fixture
def short_lease(monkeypatch):
    for name in ("MAX_LAG", "SYNC", "SHARE_READS"):
        name += "_SECONDS"
        monkeypatch.setattr(follower, name, getattr(follower, name) / 5)
    return follower.MAX_LAG_SECONDS


async def test_a_change_outdates_a_read_under_way(store, gateway):
    reader, other = await gateway()
    store.preload(b"k", b"old")
    store.hold("get")
    reader.send(b"get k\r\n")
    await until(lambda: store.calls)
    await asyncio.sleep(0.001)
    store.change(b"k", b"new")
    await other.until_stat("feed_changes", 1)
    store.release()
    assert await reader.replies() == value_reply(b"k", b"old")
    assert await other.ask(b"get k\r\n") == value_reply(b"k", b"new")


async def test_a_change_outdates_a_write_under_way(store, gateway):
    writer, other = await gateway()
    store.hold("put")
    writer.send(set_command(b"k", b"ours"))
    await until(lambda: store.items)
    store.change(b"k", b"theirs")
    await other.until_stat("feed_changes", 1)
    store.release()
    assert await writer.replies() == b"STORED\r\n"
    assert await other.ask(b"get k\r\n") == value_reply(b"k", b"theirs")


async def test_after_a_pause_reads_wait_to_catch_up_and_keep_their_copies(
    store, gateway, monkeypatch
):
    monkeypatch.setattr(follower, "CATCH_UP_SECONDS", 10)
    wire, _ = await gateway()
    await wire.ask(set_command(b"k", b"old") + set_command(b"same", b"v"))
    store.change(b"k", b"new")
    wire.send(b"get k\r\nget same\r\n")
    time.sleep(follower.PAUSE_SECONDS + 0.01)
    assert await wire.replies() == value_reply(b"k", b"new") + value_reply(b"same", b"v")
    assert store.keys_of("get") == [b"k"]


@pytest.mark.parametrize("fault", [lambda feed: feed.flowing.clear(), lambda feed: feed.cut()])
async def test_without_the_feed_no_copy_outlives_the_lease(store, gateway, short_lease, fault):
    wire, _ = await gateway()
    await wire.ask(set_command(b"k", b"v0"))
    fault(store.changes)
    for value in (b"v1", b"v2"):
        store.preload(b"k", value)
        await asyncio.sleep(short_lease + 0.01)
        assert await wire.ask(b"get k\r\n") == value_reply(b"k", value)
    store.changes.flowing.set()


async def test_after_a_short_cut_busy_copies_are_renewed_and_not_missed(store, gateway):
    wire, _ = await gateway()
    keys = [b"%d" % n for n in range(50)]
    await wire.ask(b"".join(set_command(key, b"old") for key in keys))
    for key in keys:
        store.preload(key, b"new")
    await catch_up(wire)
    store.changes.listener.missed()
    async with asyncio.timeout(10):
        while b"old" in await wire.ask(b"get %b\r\n" % b" ".join(keys)):
            await asyncio.sleep(0.01)
    assert (await wire.stats())["renewals"] >= len(keys) / 2


async def test_once_the_feed_is_back_copies_last_again(store, gateway, short_lease):
    store.changes.cut()
    wire, _ = await gateway()
    assert (await wire.stats())["feed_up"] == 0
    store.changes.failure = None
    await wire.until_stat("feed_up", 1)
    await wire.ask(set_command(b"k", b"v"))
    await asyncio.sleep(short_lease + 0.01)
    assert (await wire.ask(b"me k\r\n")).startswith(b"ME")


async def test_a_feed_that_is_taken_away_leaves_fill_ttl(store, gateway, short_lease, caplog):
    wire, _ = await gateway()
    await wire.ask(set_command(b"k", b"old"))
    store.changes.failure = FeedRefused("not permitted")
    store.preload(b"k", b"new")
    await until(lambda: "cache.fill_ttl: not permitted" in caplog.text)
    await until_read(wire, b"k", b"new")
    await asyncio.sleep(short_lease + 0.01)
    assert (await wire.ask(b"me k\r\n")).startswith(b"ME")


async def test_the_setting_turns_it_off(store, gateway):
    wire, _ = await gateway(store={"feed": False})
    assert "feed_up" not in await wire.stats()
    assert not hasattr(store.changes, "listener")


async def test_a_flood_of_changes_is_not_remembered(store, gateway, monkeypatch):
    monkeypatch.setattr(local_cache, "MAX_CHANGED_KEYS", 10)
    wire, _ = await gateway()
    await wire.ask(b"".join(set_command(b"%d" % n, b"v") for n in range(50)))
    for number in range(1000):
        store.changes.listener.changed(b"%d" % number)
    assert (await wire.stats())["curr_items"] == 0
    assert len(store.changes.listener._tenants[b""][0].cache._changed) == 10


async def test_a_resting_feed_catches_up_before_a_copy_is_served(store, gateway, monkeypatch):
    monkeypatch.setattr(feeds, "MAX_WATCHFUL", 0)
    monkeypatch.setattr(follower, "WAKE_SECONDS", 0.01)
    monkeypatch.setattr(follower, "CATCH_UP_SECONDS", 10)
    store.uses_prefixes = False
    wire, _ = await gateway()
    await wire.ask(set_command(b"k", b"old") + set_command(b"same", b"v"))
    await asyncio.sleep(2 * follower.SYNC_SECONDS)
    store.change(b"k", b"new")
    await asyncio.sleep(1.5 * follower.SYNC_SECONDS)
    assert store.changes.unreported
    assert await wire.ask(b"get k\r\nget same\r\n") == (
        value_reply(b"k", b"new") + value_reply(b"same", b"v")
    )
    assert store.keys_of("get") == [b"k"]


async def test_a_tenant_that_takes_over_a_removed_ones_prefix_is_followed(store):
    async with gateway_server(store, tenants={"old": {"store_prefix": "p:"}}) as server:
        await server.reload(settings_for(tenants={"new": {"store_prefix": "p:"}}))
        async with connect(server.address) as wire:
            await wire.ask(set_command(b"k", b"v"))
            store.changes.listener.changed(b"p:k")
            assert await wire.ask(b"me k\r\n") == b"EN\r\n"
