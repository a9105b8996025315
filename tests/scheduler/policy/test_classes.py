"""Reads that differ in cost, within one tenant."""

import math
from functools import partial

import pytest

from microfuge import Rejected
from microfuge.bench.simulator.store import ModelStore, SharedProcessor
from microfuge.scheduler.policy import tiers
from microfuge.scheduler.policy.ticket import Kind
from tests.scheduler.policy.loads import Load, Simulation, ask, run

Own = partial(Load, tenant="shop")


def shop(load, **stars):
    rate = 490 * load
    return (
        Own(0.7 * rate, 0.02, mean=0.00025),
        Own(0.26 * rate, 0.1, mean=0.003, **stars),
        Own(0.04 * rate, 1, mean=0.027),
    )


def on_one_core(*loads, seconds=4, warm_up=2):
    return run(*loads, store=SharedProcessor(1, 0.002), seconds=seconds, warm_up=warm_up)


def test_the_costliest_reads_are_shed_first():
    item, stars, trend = on_one_core(*shop(1.5))
    assert item.share("on time") > 0.995
    assert stars.share("on time") > 0.97
    assert 0.2 < trend.share("on time") < 0.5


def test_without_tiers_cheap_reads_are_shed_too(monkeypatch):
    monkeypatch.setattr(tiers, "TIER_RATIO", 1000)
    assert on_one_core(*shop(1.5))[1].share("on time") < 0.9


def test_no_class_is_starved():
    item, stars, trend = on_one_core(*shop(3))
    assert item.share("on time") > 0.99
    assert stars.work / 4 > 0.6
    assert 0.05 < trend.work / 4 < 0.1


def test_a_class_that_becomes_dearer_is_ranked_anew():
    stars, other = Own(200, 0.5, mean=0.001, later=(2, 0.01)), Own(150, 0.5, mean=0.003)
    on_one_core(stars, other, warm_up=4)
    assert other.share("on time") > 0.99
    assert stars.work / 4 > 0.45


def test_slow_keys_do_not_make_fast_ones_look_hopeless():
    slow, fast = run(Own(6, 1, mean=0.2), Own(4, 0.1, mean=0.002), slots=8, warm_up=0)
    assert fast.share("on time") == 1
    assert slow.share("on time") > 0.95


@pytest.mark.parametrize("concurrency", [8, None])
def test_a_slot_is_kept_for_cheap_reads_that_arrive_behind_costly_ones(concurrency):
    costly, cheap = Own(60, 5, mean=0.25), Own(50, 0.04, mean=0.004, starts=10)
    run(costly, cheap, slots=8, concurrency=concurrency, warm_up=20, seconds=15)
    assert cheap.share("on time") > 0.95
    assert costly.work / 15 > 5


def test_a_class_that_recovers_on_a_busy_store_is_admitted_again():
    flood, mended = Own(800, 0.5), Own(20, 0.05, mean=0.3, later=(3, 0.002))
    run(flood, mended, warm_up=9, seconds=3)
    assert mended.share("on time") > 0.9


def test_a_class_that_can_never_be_on_time_costs_the_others_little():
    flood, hopeless = Own(800, 0.5), Own(50, 0.002, mean=0.03)
    run(flood, hopeless, warm_up=3, seconds=6)
    assert flood.ends["on time"] / 6 > 0.8 * 500


def test_writes_and_reads_with_no_deadline_make_progress_under_overload():
    writes = Own(1, math.inf, mean=0.1, kind=Kind.WRITE)
    _, _, untimed = run(Own(120, 1, mean=0.1), writes, Own(1, math.inf, mean=0.1), slots=8)
    assert len(writes.latencies) > 10 < len(untimed.latencies)
    assert max(writes.latencies + untimed.latencies) < 1


@pytest.mark.parametrize("kind", list(Kind))
def test_a_flood_of_calls_with_no_deadline_does_not_stop_urgent_reads(kind):
    urgent, flood = run(Own(150, 0.1), Own(900, math.inf, kind=kind), seconds=6, warm_up=2)
    assert urgent.share("on time") > 0.98
    assert flood.work / 0.008 / 6 > 280


def test_the_stores_time_goes_to_pages_that_complete():
    [pages] = run(Own(10, 2, mean=0.04, page=40), slots=8)
    assert pages.ends["on time"] * 0.04 > 0.85 * 8 * 19
    assert pages.ends["late"] < 0.01 * pages.ends["on time"]


@pytest.mark.parametrize("idle", [False, True], ids=["at start", "after idleness"])
def test_a_burst_is_not_admitted_blindly(idle):
    simulation, load = Simulation(ModelStore(8, 0.04), None, 99, math.inf), Load(0, mean=0.04)
    turn = partial(simulation.on_turn, load)

    def burst(size):
        for _ in range(size):
            try:
                ask(simulation.queue, simulation.now, turn, 1, hard=True)
            except Rejected:
                load.ends["rejected"] += 1

    simulation.at(0, partial(burst, 30 * idle))
    simulation.at(100, partial(burst, 600))
    simulation.review()
    simulation.run_until(100.5)
    assert load.ends["rejected"] > 300
    simulation.run_until(110)
    assert load.ends["on time"] > 130
    assert load.ends["late"] < 15
    assert load.ends.total() == 600


def test_a_store_that_refuses_calls_gets_fewer():
    [load] = run(Own(1000, 1, mean=0.02), slots=1000, refuses_above=12, seconds=10, warm_up=0)
    assert load.ends["failed"] < 0.01 * load.ends["on time"]
    assert load.ends["on time"] / 10 > 0.85 * 12 / 0.02
