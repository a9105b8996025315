import asyncio
import contextlib
import signal

import pytest
from redis import Redis

from microfuge.clients import open_store
from microfuge.stores.redis import recent
from tests.support.feeds import MISS, catch_up, check_agreement, gateway_on, until_read
from tests.support.processes import microfuge, redis_server
from tests.support.redis_nodes import PASSWORD, Node, new_key
from tests.support.wire import connect, set_command, value_reply


@pytest.fixture
def raw(redis):
    with Redis(port=redis.port, db=5, protocol=2) as client:
        yield client
        client.flushdb()


@pytest.fixture
def url(redis):
    return f"redis://127.0.0.1:{redis.port}/5"


async def test_another_programs_writes_reach_the_right_tenant(raw, url):
    tenants = {name: {"listen": "127.0.0.1:0"} for name in "ab"}
    async with gateway_on(open_store(url), tenants=tenants) as (a, b):
        for wire in (a, b):
            await wire.ask(set_command(b"k", b"old"))
        raw.set("a:k", "new")
        await until_read(a, b"k", b"new")
        assert (await b.ask(b"me k\r\n")).startswith(b"ME")
        raw.flushdb()
        await until_read(b, b"k", None)


@pytest.mark.parametrize("flags", [0, 7])
async def test_a_write_in_the_same_turn_as_ours_is_not_taken_for_its_echo(redis, raw, url, flags):
    async with gateway_on(open_store(url)) as wire, connect(redis.address) as other:
        other.send(b"SELECT 5\r\n")
        await other.line()
        for _ in range(3):
            redis.process.send_signal(signal.SIGSTOP)
            wire.send(set_command(b"k", b"ours", flags))
            await asyncio.sleep(0.02)
            other.send(b"SET k theirs\r\n")
            redis.process.send_signal(signal.SIGCONT)
            await other.line()
            await wire.replies()
            if raw.mget("k") == [b"theirs"]:
                await until_read(wire, b"k", b"theirs")


async def test_a_gateway_that_wakes_serves_no_old_copy(raw, url):
    with microfuge("serve", "--store", url) as gateway:
        async with connect(gateway.address) as wire:
            await wire.ask(set_command(b"set", b"old") + set_command(b"deleted", b"old"))
            gateway.process.send_signal(signal.SIGSTOP)
            await asyncio.sleep(0.3)
            wire.send(b"ge")  # So that this socket is the first to be ready.
            raw.set("set", "new")
            raw.delete("deleted")
            wire.send(b"t set\r\nget deleted\r\n")
            gateway.process.send_signal(signal.SIGCONT)
            assert await wire.replies() == value_reply(b"set", b"new") + MISS


async def test_a_change_while_the_feed_is_cut_is_not_lost(raw, url):
    async with gateway_on(open_store(url)) as wire:
        await wire.ask(set_command(b"k", b"old"))
        raw.client_kill_filter(_type="normal", skipme=True)
        raw.set("k", "new")
        await until_read(wire, b"k", b"new")
        await wire.until_stat("feed_up", 1)
        assert (await wire.stats())["feed_gaps"] == 1


async def test_a_user_who_may_not_track_is_told_once(caplog):
    with redis_server("--user", "app", "on", ">word", "~*", "+@all", "-client") as server:
        store = open_store(f"redis://app:word@127.0.0.1:{server.port}")
        tenants = {name: {"listen": "127.0.0.1:0"} for name in "ab"}
        async with gateway_on(store, tenants=tenants) as (wire, _):
            await wire.ask(set_command(b"k", b"v") + b"get k\r\n")
            stats = await wire.stats()
    assert stats["get_hits"] == 1
    assert "feed_up" not in stats
    assert caplog.text.count("does not permit this user CLIENT TRACKING") == 1


async def test_tls(certificate):
    with contextlib.ExitStack() as stack:
        node = Node(stack, certificate=certificate)
        url = f"rediss://:{PASSWORD}@{node.name}?ssl_ca_certs={certificate[0]}"
        async with gateway_on(open_store(url)) as one, gateway_on(open_store(url)) as two:
            await check_agreement(one, two)


async def test_a_key_that_has_just_changed_is_read_from_the_primary(replicated):
    key, store = new_key(), open_store(replicated.url)
    async with gateway_on(store) as wire:
        assert len(store.read_nodes(key)) == 3
        replicated.primary.raw.set(key, "new")
        await catch_up(wire)
        assert store.read_nodes(key) == [replicated.primary.name]


def test_recent_changes_are_forgotten_and_bounded(monkeypatch):
    now = 100.0
    monkeypatch.setattr(recent.time, "monotonic", lambda: now)
    monkeypatch.setattr(recent, "MAX_KEYS", 2)
    changes = recent.RecentChanges()
    changes.add(b"a")
    now += recent.LAG_SECONDS
    assert (b"a" in changes, b"b" in changes) == (True, False)
    now += recent.LAG_SECONDS
    assert b"a" not in changes
    for key in (b"x", b"y", b"z"):
        changes.add(key)
    assert b"a" in changes
