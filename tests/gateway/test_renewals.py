import asyncio
import random

import pytest

from microfuge.pipeline import renewals
from tests.support.feeds import until_read
from tests.support.wire import set_command, until

SHORT = {"fill_ttl": "600ms"}


async def test_a_copy_that_is_read_is_renewed_and_keeps_its_cas_token(store, gateway):
    wire, _ = await gateway(cache=SHORT)
    await wire.ask(set_command(b"hot", b"v") + set_command(b"cold", b"v"))
    token = await wire.cas_of(b"hot")
    while not store.keys_of("get"):
        await wire.ask(b"get hot\r\n")
    assert await wire.cas_of(b"hot") == token
    assert (await wire.stats())["get_misses"] == 0
    await asyncio.sleep(0.7)
    assert store.keys_of("get") == [b"hot"]
    assert await wire.ask(b"me hot\r\nme cold\r\n") == b"EN\r\nEN\r\n"


async def test_a_renewal_finds_that_the_key_has_gone(store, gateway):
    wire, _ = await gateway(cache=SHORT)
    await wire.ask(set_command(b"k", b"v"))
    store.items.clear()
    await until_read(wire, b"k", None)
    assert (await wire.stats())["renewals"] >= 1


async def test_a_copy_that_ends_with_its_record_is_not_renewed(store, gateway):
    wire, _ = await gateway(cache=SHORT)
    store.preload(b"k", b"v", ttl=0.2)
    await until_read(wire, b"k", b"v")
    await until_read(wire, b"k", None)
    assert (await wire.stats())["renewals"] == 0


@pytest.mark.parametrize(
    ("second_try_at", "tries", "order"),
    [(0.8, 1, [b"timed", b"hot"]), (0.001, 2, [b"hot", b"timed"])],
)
async def test_only_the_second_try_competes_with_reads_that_have_a_deadline(
    store, gateway, monkeypatch, second_try_at, tries, order
):
    monkeypatch.setattr(renewals, "LAST_PART", 1)
    monkeypatch.setattr(renewals, "FIRST_TRY_BY", 0)
    monkeypatch.setattr(renewals, "SECOND_TRY_AT", second_try_at)
    wire, other = await gateway(cache={"fill_ttl": "1m"}, store={"concurrency": 1})
    await wire.ask(set_command(b"hot", b"v"))
    store.hold("get")
    other.send(b"get first\r\n")
    await until(lambda: store.keys_of("get"))
    async with asyncio.timeout(10):
        while (await wire.stats())["renewals"] < tries:
            await wire.ask(b"mg hot Pd1000000\r\n")
    other.send(b"mg timed Pb600000000\r\n")
    await wire.until_stat("tickets_waiting", 2)
    store.release()
    await until(lambda: len(store.keys_of("get")) == 3)
    assert store.keys_of("get")[1:] == order


async def test_the_plan_is_bounded(store, gateway, monkeypatch):
    monkeypatch.setattr(renewals, "MAX_PLANNED", 5)
    monkeypatch.setattr(renewals, "LAST_PART", 1)
    monkeypatch.setattr(renewals, "FIRST_TRY_BY", 0)
    wire, _ = await gateway()
    keys = [b"%d" % n for n in range(50)]
    await wire.ask(b"".join(set_command(key, b"v") for key in keys))
    await wire.ask(b"get %b\r\n" % b" ".join(keys))
    await wire.until_stat("store_reads", 5)
    await wire.ask(b"get %b\r\n" % b" ".join(keys))
    assert (await wire.stats())["renewals"] == 5


@pytest.mark.slow
async def test_hot_keys_are_never_rejected_by_a_busy_store_that_is_too_slow_for_them(
    store, gateway
):
    """The store has 8 slots of 100 ms, and other reads take 70% of them."""
    hot, other = await gateway(cache={"fill_ttl": "8s"}, store={"concurrency": 8})
    keys, chance = [b"hot:%d" % n for n in range(100)], random.Random(1)
    await hot.ask(b"".join(set_command(key, b"v") for key in keys))
    store.delay = lambda: 0.05

    async def load():
        while True:
            other.send(b"mg cold:%d q Pd1000000\r\n" % chance.getrandbits(40))
            await asyncio.sleep(chance.expovariate(56))

    loading = asyncio.create_task(load())
    replies = []
    for _ in range(1500):
        replies += [await hot.ask(b"mg %b Pd80000\r\n" % key) for key in chance.sample(keys, 4)]
        await asyncio.sleep(0.01)
    loading.cancel()
    assert set(replies) == {b"HD\r\n"}
