import asyncio

import pytest

from microfuge import Rejected
from microfuge.bench.load.targets import store
from microfuge.bench.load.targets.store import CarefulStore, PooledStore
from tests.bench.support import in_virtual_time


@pytest.fixture
def served(monkeypatch):
    """The keys that reached a store which takes 10 ms."""
    keys = []

    class Slow:
        async def get(self, key):
            keys.append(key)
            await asyncio.sleep(0.01)

    monkeypatch.setattr(store, "open_store", lambda url: Slow())
    return keys


def read(target, **deadlines):
    async def together():
        reads = (target.get(key, deadline) for key, deadline in deadlines.items())
        return await asyncio.gather(*reads, return_exceptions=True)

    return in_virtual_time(together())


def test_a_plain_pool_serves_all_in_order_however_late(served):
    read(PooledStore("", 1), a=0.001, b=0.001, c=0.001)
    assert served == ["a", "b", "c"]


def test_a_careful_limit_serves_the_newest_and_drops_what_would_be_late(served):
    results = read(CarefulStore("", 1, 0.01, limit=1), a=1, b=1, c=0.025, d=0.025)
    assert served == ["a", "d", "b"]
    assert [isinstance(each, Rejected) for each in results] == [False, False, True, False]


def test_a_call_that_was_given_up_keeps_its_place_until_the_store_answers(served):
    async def scenario():
        pool = PooledStore("", 1)
        calls = (asyncio.wait_for(pool.get(key, 1), 0.001) for key in "ab")
        await asyncio.gather(*calls, return_exceptions=True)
        await pool.get("c", 1)
        return asyncio.get_running_loop().time()

    assert in_virtual_time(scenario()) == pytest.approx(0.02)
    assert served == ["a", "c"]
