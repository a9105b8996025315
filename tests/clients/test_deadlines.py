import asyncio
import re
import time
from datetime import timedelta

import aiomcache
import pymemcache
import pytest

from microfuge import Rejected, deadline
from microfuge.clients import aio
from microfuge.core.metrics import Metric
from tests.clients.support import get_many
from tests.support.relay import Relay
from tests.support.servers import HeldStore, gateway_server
from tests.support.wire import connect, until


@pytest.fixture
async def relay(stock):
    async with Relay(stock.port) as relay:
        yield relay


def last_token(relay):
    """Its kind, and its seconds rounded up to the hundred."""
    kind, microseconds = re.findall(rb" P([db])(\d+)", relay.sent)[-1]
    return kind.decode(), -(-int(microseconds) // 10**8) * 100


async def test_a_call_overrides_the_client_and_a_block_caps_both(new_client, relay):
    client = new_client(("127.0.0.1", relay.port), deadline=500)

    async def sent(**when):
        await client.get(b"k", **when)
        return last_token(relay)

    assert await sent() == ("d", 500)
    assert await sent(deadline=timedelta(seconds=900), best_effort=True) == ("b", 900)
    with deadline(300, best_effort=True):
        assert await sent() == ("b", 300)
        assert await sent(deadline=100, best_effort=False) == ("d", 100)
        with deadline(900):
            assert await sent(deadline=900) == ("b", 300)
        with deadline(200):
            await client.set(b"k", b"v")
            assert b" Pb200000000\r\n" in relay.sent
    assert await sent() == ("d", 500)
    with deadline(0):
        assert await sent() == ("d", 0)


@pytest.mark.parametrize("bad", [-1, float("nan"), float("inf"), "20ms", True])
async def test_a_bad_deadline_is_named(new_client, stock, bad):
    with pytest.raises((TypeError, ValueError), match="deadline must"):
        await new_client(stock.address).get(b"k", deadline=bad)
    with pytest.raises((TypeError, ValueError), match="deadline must"), deadline(bad):
        pass


async def test_a_rejection_is_both_errors_and_keeps_the_connection(new_client, kind):
    store = HeldStore()
    store.delay = lambda: 0.01
    async with gateway_server(store) as gateway, connect(gateway.address) as wire:
        await wire.ask(b"get w x y z\r\n")
        client = new_client(gateway.address)
        await client.set(b"hit", b"v")
        await client.get(b"hit")
        connections = (await wire.stats())["total_connections"]
        theirs = aiomcache.ClientException if kind == "aio" else pymemcache.MemcacheServerError
        with pytest.raises(theirs) as caught:
            await client.get(b"a", deadline=0)
        assert isinstance(caught.value, Rejected)
        assert caught.value.reason == "store too slow"
        with pytest.raises(Rejected):
            await get_many(client, [b"b", b"hit", b"c"], deadline=0)
        assert await client.get(b"hit", deadline=0) == b"v"
        assert await client.get(b"d", deadline=0, best_effort=True) is None
        assert (await wire.stats())["total_connections"] == connections


async def test_a_tenants_rule_applies_unless_the_call_is_best_effort(new_client):
    store = HeldStore()
    store.delay = lambda: 0.01
    async with gateway_server(store, tenants={"default": {"deadlines": {"hot": "1ms"}}}) as gateway:
        client = new_client(gateway.address)
        await get_many(client, [b"hot5", b"hot6", b"hot7", b"hot8"], deadline=60)
        with pytest.raises(Rejected):
            await client.get(b"hot1")
        assert await client.get(b"hot2", best_effort=True) is None


async def test_replies_out_of_order_reach_the_right_keys(new_client):
    store = HeldStore()
    store.preload(b"cold", b"1")
    async with gateway_server(store) as gateway:
        client = new_client(gateway.address)
        await client.set(b"hot", b"2")
        found = await get_many(client, [b"cold", b"absent", b"hot"], deadline=60)
        assert found in ((b"1", None, b"2"), {b"cold": b"1", b"hot": b"2"})


@pytest.mark.parametrize("patience", [None, 1.0])
async def test_an_urgent_read_passes_any_number_of_patient_reads_and_writes(patience):
    store = HeldStore()
    async with gateway_server(store) as gateway, aio.Client(*gateway.address) as client:
        await client.set(b"hot", b"v")
        store.hold("get", "put")
        keys = [b"%d" % number for number in range(600)]
        when = {"deadline": patience, "best_effort": bool(patience)}
        slow = [asyncio.create_task(client.get(key, **when)) for key in keys]
        await until(lambda: store.keys_of("get"))
        slow += [asyncio.create_task(client.set(key, b"v")) for key in keys]
        await asyncio.sleep(0)
        async with asyncio.timeout(10):
            assert await client.get(b"hot", deadline=0.02) == b"v"
        assert not any(call.done() for call in slow)
        store.release()
        await asyncio.gather(*slow)


async def test_the_wait_for_a_connection_counts_against_the_deadline(new_client, relay):
    client = new_client(("127.0.0.1", relay.port), token="probe-first")
    relay.hold_replies()
    call = asyncio.create_task(client.get(b"k", deadline=0.02))
    await relay.reply_held.wait()
    held_at = time.monotonic()
    await until(lambda: time.monotonic() > held_at + 0.02)
    relay.release_replies()
    await call
    assert b" Pd0 " in relay.sent


async def test_a_multi_get_is_rejected_whole(new_client):
    store = HeldStore()
    store.delay = lambda: 0.02
    async with gateway_server(store, store={"concurrency": 1}) as gateway:
        client = new_client(gateway.address)
        await get_many(client, [b"k:%d" % n for n in range(4)])
        with pytest.raises(Rejected):
            await get_many(client, [b"k:%d" % n for n in range(10, 110)], deadline=2)
        async with connect(gateway.address) as wire:
            # The async client may send its first read on ahead.
            await until(lambda: sum(x.value for x in gateway.samples() if is_rejected(x)) >= 99)
            assert (await wire.stats())["reads_on_time"] <= 5


def is_rejected(sample):
    return sample.metric is Metric.REJECTIONS_TOTAL
