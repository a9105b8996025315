import asyncio
import contextlib
import itertools
from collections import Counter

import pytest

from microfuge.core.errors import StoreError
from microfuge.core.record import Record
from microfuge.dataserver.cluster import state
from microfuge.dataserver.cluster.node import meter
from microfuge.dataserver.cluster.policy import demand, planner
from microfuge.dataserver.cluster.policy.windows import QUEUED, Windows
from microfuge.dataserver.cluster.state import partition_of
from microfuge.stores.dataserver import selector as dataserver_selector
from microfuge.stores.dataserver.selector import Selector

DEVICE = {"device": "model:1x5ms"}


@pytest.fixture(autouse=True)
def short_periods(monkeypatch):
    monkeypatch.setattr(demand, "PERIOD_SECONDS", 0.1)
    monkeypatch.setattr(planner, "PATIENCE_SECONDS", 0.2)


def key_in(tenant, partition):
    keys = (b"%d" % number for number in itertools.count())
    return next(key for key in keys if partition_of(tenant, key, 8) == partition)


def held_by(survey, node):
    return [number for number, each in enumerate(survey.map.partitions) if node in each.replicas]


@contextlib.asynccontextmanager
async def reading(cluster, tenant, partitions, in_flight=8):
    store, keys = await cluster.store(tenant), [key_in(tenant, each) for each in partitions]
    for key in keys:
        await store.put(key, key)
    turns, stop = itertools.cycle(keys), asyncio.Event()

    async def read():
        while not stop.is_set():
            assert await store.get(key := next(turns)) == Record(key)

    async with asyncio.TaskGroup() as group:
        for _ in range(in_flight):
            group.create_task(read())
        yield
        stop.set()


@pytest.mark.parametrize("packed", [False, True])
async def test_each_tenants_weight_gathers_on_the_node_that_it_reads(cluster, monkeypatch, packed):
    monkeypatch.setattr(state, "PACKED_TENANTS", 0 if packed else 3)
    cluster.own["replicas"] = 1
    survey = await cluster.start(2, dataserver=DEVICE)
    one, other = survey.map.nodes

    def gathered(survey):
        weights = [
            cluster.node(n).node.tenants[t].terms.weight for n, t in ((one, "a"), (other, "b"))
        ]
        report = survey.reports.get(one)
        return min(weights) > 1.5 and report and bool(report.packed) == packed

    async with (
        reading(cluster, "a", held_by(survey, one)[:1]),
        reading(cluster, "b", held_by(survey, other)[:1]),
    ):
        survey = await cluster.until(gathered)
    assert bool(survey.shares[one].packed) == packed
    status = survey.as_json()
    assert status["tenants"]["a"]["share"] == pytest.approx(0.5, abs=0.001)
    assert status["nodes"][one]["shares"]["a"]["share"] > 0.75


async def test_busy_partitions_on_one_node_are_moved_apart(cluster):
    cluster.own["replicas"] = 1
    survey = await cluster.start(2, dataserver=DEVICE)
    busy = held_by(survey, next(iter(survey.map.nodes)))

    def apart(survey):
        return len({survey.map.partitions[number].primary for number in busy}) == 2

    async with reading(cluster, "a", busy):
        await cluster.until(apart)


async def test_a_hot_partition_gains_a_replica_that_takes_reads(cluster):
    cluster.own["replicas"] = 1
    await cluster.start(2, dataserver=DEVICE)

    def both_serve(survey):
        return all(node["gets"] for node in survey.as_json()["nodes"].values())

    async with reading(cluster, "a", [0]):
        survey = await cluster.until(both_serve)
    assert [len(each.target) for each in survey.map.partitions] == [2] + [1] * 7


async def test_an_overbooked_node_gives_up_partitions(cluster):
    cluster.own["replicas"] = 1
    cluster.tenants = {"a": {"reserved_gets": 300}}
    survey = await cluster.start(2, dataserver=DEVICE)
    first = next(iter(survey.map.nodes))
    busy = held_by(survey, first)

    def fits(survey):
        booked = [each.node.booked for each in cluster.nodes.values()]
        return {*busy} - {*held_by(survey, first)} and 0.5 < min(booked) <= max(booked) < 1

    cluster.controller._sharing.planner.extra_replicas = 0
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("microfuge.dataserver.cluster.policy.placement.OVERLOADED", 1000)
        async with reading(cluster, "a", busy, in_flight=1):
            await cluster.until(fits)


async def test_lowering_the_replicas_drops_the_extra_ones_at_once(cluster):
    await cluster.start(3)
    await cluster.stop(cluster.controller)
    await cluster.add_controller(cluster={"replicas": 2})
    await cluster.until(lambda s: {len(each.replicas) for each in s.map.partitions} == {2})


async def test_reads_use_every_replica_but_a_ticketed_one_goes_to_its_node(cluster):
    await cluster.start(3)
    store = await cluster.store()

    def served():
        return Counter(
            {
                f"dataserver://{each.address}": each.node.tenants["a"].account.gets.requests
                for each in cluster.nodes.values()
            }
        )

    before, last = served(), store.read_nodes(b"k")[-1]
    await asyncio.gather(*(store.get_from(last, b"k") for _ in range(100)))
    assert (served() - before)[last] == 100
    before = served()
    await asyncio.gather(*(store.get(b"k") for _ in range(300)))
    assert len(served() - before) == 3


async def test_a_report_of_very_many_rates_is_sampled_and_keeps_its_shape(cluster, monkeypatch):
    await cluster.start(1)
    monkeypatch.setattr(meter, "MAX_RATES", 2000)
    counted = meter.TrafficMeter(cluster.nodes["n0"].node)
    for partition in [0] * 20_000 + list(range(1, 20_001)):
        counted.count("a", partition, write=False)
    rates = counted.take_report().reads["a"].rates
    assert len(rates) < 2000
    assert rates[0] / sum(rates.values()) == pytest.approx(0.5, abs=0.05)


async def full_selector():
    selector = Selector(windows := Windows())
    for _ in range(2 * int(QUEUED)):
        await selector.choose("ab")
    return selector, windows


@pytest.mark.parametrize("granted_first", [False, True])
async def test_a_cancelled_read_leaves_its_place_to_the_next(granted_first):
    selector, windows = await full_selector()
    first, second = (asyncio.create_task(selector.choose("ab")) for _ in range(2))
    await asyncio.sleep(0)
    if granted_first:
        selector.end("b", None)
    first.cancel()
    await asyncio.wait([first])
    if not granted_first:
        selector.end("b", None)
    assert await second == "b"
    assert (windows.waiting, windows["b"].in_flight) == (0, QUEUED)


async def test_waiting_reads_are_bounded_in_number_and_time(monkeypatch):
    monkeypatch.setattr(dataserver_selector, "MAX_WAITING", 1)
    monkeypatch.setattr(dataserver_selector.limits, "BACKSTOP_SECONDS", 0.01)
    selector, windows = await full_selector()
    reads = selector.choose("ab"), selector.choose("ab")
    late, refused = await asyncio.gather(*reads, return_exceptions=True)
    assert (type(late), type(refused), windows.waiting) == (StoreError, StoreError, 0)
    assert "in time" in str(late)
    assert "too many" in str(refused)
