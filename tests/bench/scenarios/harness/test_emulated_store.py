import asyncio
import statistics

import pytest

from microfuge.bench.scenarios.harness.stores import start_store
from microfuge.bench.simulator.store import SlotTiming, StoreModel
from microfuge.stores import open_store


def test_calls_take_slots_in_order_with_no_gap():
    slots = SlotTiming(StoreModel(slots=2, mean=1, sigma=0))
    assert [slots.book(now) for now in (0, 0.5, 0.6, 0.7, 9)] == [1, 1.5, 2, 2.5, 10]


def test_service_times_have_the_models_mean_and_spread():
    slots = SlotTiming(StoreModel())
    times = [slots.book(now) - now for now in range(20_000)]
    assert statistics.mean(times) == pytest.approx(0.008, rel=0.02)
    assert statistics.median(times) == pytest.approx(0.00581, rel=0.02)


def test_a_keys_time_can_be_its_own_and_is_charged_to_its_prefix():
    alone, shared = (SlotTiming(StoreModel(), "seed", by_key=True) for _ in range(2))
    shared.book(0, b"other:k")
    assert alone.book(0, b"own:a:k") == shared.book(0, b"own:a:k")
    assert shared.usage(b"own:") == alone.usage(b"")
    assert shared.usage(b"")[0] == 2


async def test_the_ordinary_driver_reaches_it_and_giving_up_frees_no_slot():
    async with start_store(emulated=True) as server, open_store(server.url) as store:
        await store.put(b"k", b"v")
        assert (await store.get(b"k")).value == b"v"
        assert await store.delete(b"k")
        assert await store.get(b"k") is None

        await server.emulate(StoreModel(mean=0), made_up_bytes=3)
        assert (await store.get(b"any")).value == bytes(3)
        assert await store.get(b"any:absent:k") is None

        await server.emulate(StoreModel(slots=1, mean=1000, sigma=0))
        read = asyncio.create_task(store.get(b"k"))
        while not (await server.usage()).calls:
            pass
        read.cancel()
        await asyncio.gather(read, return_exceptions=True)
        assert (await server.usage()).backlog_seconds > 0
