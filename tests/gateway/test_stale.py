import asyncio

import pytest

from microfuge import StoreError
from tests.support.wire import set_command, until, value_reply

FILL_TTL = 0.05
STALE = b"VA 3 X\r\nold\r\n"


@pytest.fixture
def ended(gateway, store):
    """Returns a connection to a gateway whose copy of `k:1` has ended."""

    async def start(on_reject="stale", ttl=None, **cache):
        store.preload(b"k:1", b"old", ttl=ttl)
        store.delay = lambda: 0.005
        tenants = {"default": {"on_reject": on_reject}}
        wire, _ = await gateway(cache={"fill_ttl": f"{FILL_TTL}s", **cache}, tenants=tenants)
        await wire.ask(b"get k:1\r\n")
        await asyncio.sleep(FILL_TTL + 0.01)
        return wire

    return start


async def test_a_rejected_read_gets_the_last_copy_and_one_refresh_runs(ended, store):
    wire = await ended()
    store.hold("get")
    assert await wire.ask(b"mg k:1 v Pd1\r\n" * 5) == STALE * 5
    await until(lambda: len(store.calls) > 1)
    stats = await wire.stats()
    assert stats.items() >= {"reads_stale": 5, "reads_on_time": 1, "reads_rejected": 0}.items()
    assert len(store.calls) == 2


async def test_a_store_that_answers_in_time_is_preferred(ended, store):
    wire = await ended()
    store.preload(b"k:1", b"new")
    assert await wire.ask(b"mg k:1 v\r\n") == b"VA 3\r\nnew\r\n"


async def test_a_failed_store_is_stood_in_for_only_where_there_is_a_copy(ended, store):
    wire = await ended({"k:": "stale"})
    store.failure = StoreError("down")
    assert await wire.ask(b"mg k:1 v\r\nget k:1\r\n") == STALE + value_reply(b"k:1", b"old")
    assert await wire.ask(b"get k:2\r\n") == b"SERVER_ERROR down\r\n"


async def test_with_no_copy_a_multi_get_waits_as_if_unset(gateway, store):
    store.delay = lambda: 0.005
    store.preload(b"k:2", b"v")
    wire, _ = await gateway(tenants={"default": {"on_reject": "stale", "deadline": "1us"}})
    await wire.ask(b"mg k:1 Pb9000000\r\n")
    assert await wire.ask(b"get k:2 k:3\r\n") == value_reply(b"k:2", b"v")
    assert (await wire.ask(b"get k:4\r\n")).startswith(b"SERVER_ERROR rejected")


@pytest.mark.parametrize(
    ("options", "change"),
    [
        ({}, b"delete k:1\r\n"),
        ({}, b"flush_all\r\n"),
        ({}, set_command(b"k:1", b"new", exptime=-1)),
        ({"ttl": FILL_TTL + 0.005}, b""),
        ({"stale_ttl": "1ms"}, b""),
        ({"on_reject": {"other:": "stale"}}, b""),
    ],
)
async def test_no_copy_is_served_that_is_known_wrong_or_too_old(ended, store, options, change):
    wire = await ended(**options)
    await wire.ask(change)
    store.failure = StoreError("down")
    assert await wire.ask(b"mg k:1 v\r\n") == b"SERVER_ERROR down\r\n"
