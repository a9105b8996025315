"""PriorityMeister and WorkloadCompactor, against sums done by hand and against replays."""

import itertools
import math
from random import Random

import numpy as np
import pytest

from microfuge.bench.simulator.planning.replay import replay
from microfuge.bench.simulator.planning.rivals import arrange_by, knee
from microfuge.scheduler.planning.compactor import arrange_compact
from microfuge.scheduler.planning.curves import Curve
from microfuge.scheduler.planning.model import TenantDemand, TraceSummary
from microfuge.scheduler.planning.priorities import arrange_worst_case, search_priorities
from microfuge.scheduler.planning.work import Stage
from microfuge.scheduler.planning.worst_case import StageQueue, terms_by_goal
from tests.scheduler.planning.support import bursty, demand, periodic, server

STORAGE, OUT = Stage.STORAGE, Stage.NETWORK_OUT


def fluid(name, goal, **points):
    curves = {Stage(stage): Curve(*np.array(each, float).T) for stage, each in points.items()}
    return TenantDemand(name, goal, TraceSummary(curves, 0, 0, {}))


def queue_of(tenants):
    return StageQueue(STORAGE, tenants, [each.load.limits for each in tenants])


def test_one_bucket_each_gives_equation_5_1():
    points = [(0.2, 0.01), (0.3, 0.02), (0.1, 0.05), (0.5, 0.01)]
    queue = queue_of([fluid("t", 1, storage=[point]) for point in points])
    assert queue.delay(0, []) == pytest.approx(0.01)
    assert queue.delay(1, [0], [2]) == pytest.approx(0.08 / 0.8)
    assert queue.delay(3, [0, 1, 2]) == math.inf


def test_several_buckets_bound_better_than_any_one_of_them():
    high = [(0.1, 0.1), (0.6, 0.01)]
    low = fluid("low", 1, storage=[(0.05, 0.2), (0.8, 0.01)])
    both, *single = (
        queue_of([fluid("high", 1, storage=points), low]).delay(1, [0])
        for points in (high, high[:1], high[1:])
    )
    # At the high tenant's corner, 0.18 s, it has left 0.062 s of work. That had arrived by 0.065 s.
    assert both == pytest.approx(0.18 - 0.065)
    assert both < min(single)


def test_the_search_finds_an_order_whenever_one_exists():
    random, outcomes = Random(1), set()
    for _ in range(60):
        tenants = [
            fluid(
                "t",
                random.uniform(0.03, 0.2),
                storage=[(random.uniform(0, 0.3), random.uniform(0, 0.05))],
            )
            for _ in range(4)
        ]
        queue = queue_of(tenants)
        exists = any(
            all(queue.delay(each, order[:n]) <= tenants[each].goal for n, each in enumerate(order))
            for order in itertools.permutations(range(4))
        )
        assert search_priorities(tenants).fits == exists
        outcomes.add(exists)
    assert outcomes == {True, False}


def test_priorities_differ_by_stage_when_no_one_order_will_do():
    light, heavy = [(0.001, 0.001)], [(0.001, 0.05)]
    writer = fluid("writer", 0.06, storage=heavy, network_out=light)
    reader = fluid("reader", 0.06, storage=light, network_out=heavy)
    found = arrange_worst_case([writer, reader])
    assert found.fits
    assert [dict(each.priorities) for each in found.terms] == [
        {STORAGE: 1, OUT: 0},
        {STORAGE: 0, OUT: 1},
    ]


def test_buckets_that_no_bound_rests_on_are_dropped():
    tenants = [demand(f"t{seed}", 1, bursty(seed, bursts=200)) for seed in range(2)]
    full = terms_by_goal(tenants, [each.load.limits for each in tenants])
    kept = [each.limits for each in arrange_worst_case(tenants).terms]
    assert len(kept[0][STORAGE]) < len(full[0].limits[STORAGE])
    assert terms_by_goal(tenants, kept)[0].bound == pytest.approx(full[0].bound)


def test_the_program_picks_limits_together_where_each_curve_s_knee_does_not_fit():
    points = [(0.01, 0.3), (0.4, 0.04), (1, 0.039)]
    tenants = [fluid(name, 0.4, storage=points) for name in "abc"]
    tenants.append(fluid("patient", 20, storage=[(0.05, 1.2), (0.9, 0.1)]))
    found = arrange_compact(tenants)
    assert found.fits
    assert sum(each.limits[STORAGE][0].rate for each in found.terms) <= 1
    for tenant, terms in found.members():
        [(rate, burst)] = terms.limits[STORAGE]
        assert burst >= tenant.load.curves[STORAGE].burst_at(rate) and terms.bound <= tenant.goal
    assert not arrange_by(knee)(tenants).fits


def test_a_price_is_a_floor_under_what_a_tenant_adds():
    random, linked = Random(2), server(2, 4e6)
    pool = [demand(f"t{n}", random.choice([0.1, 0.3, 1]), bursty(n), linked) for n in range(10)]
    for _ in range(15):
        *present, newcomer = random.sample(pool, 4)
        before, after = arrange_compact(present), arrange_compact([*present, newcomer])
        assert before.fullness + before.price(newcomer) <= after.fullness + 1e-6
    assert before.price(present[0]._replace(goal=0.1)) > 0.05


@pytest.mark.parametrize("method", [arrange_worst_case, search_priorities, arrange_compact])
@pytest.mark.parametrize(("slots", "link"), [(1, None), (4, None), (2, 3e6)])
def test_no_request_exceeds_its_bound_in_the_production_queue(method, slots, link):
    on = server(slots, link)
    for seed in range(3):
        traces = {f"t{n}": bursty(10 * seed + n, seconds=4, bursts=12) for n in range(4)}
        goals = [0.3, 1, 1, 3]
        found = method(
            [demand(n, goal, traces[n], on) for n, goal in zip(traces, goals, strict=True)]
        )
        assert found.fits
        replayed = replay(found, traces, on)
        for tenant, terms in found.members():
            assert replayed[tenant.name].latencies.max() <= terms.bound
            assert replayed[tenant.name].beyond_buckets == 0


def test_bounds_are_reached_when_all_burst_at_once():
    traces = {"low": periodic(60, 1), "high": periodic(30, 1)}
    found = arrange_worst_case(
        [demand("low", 0.1, traces["low"]), demand("high", 0.04, traces["high"])]
    )
    replayed = replay(found, traces, server())
    for tenant, terms in found.members():
        assert 0.95 < replayed[tenant.name].latencies.max() / terms.bound < 1 + 1e-9


def test_a_replay_shows_a_tenant_that_outgrew_its_trace_and_spares_the_other():
    traces = {"low": periodic(60, 1), "high": periodic(30, 1)}
    found = arrange_compact(
        [demand("low", 0.1, traces["low"]), demand("high", 0.04, traces["high"])]
    )
    low, high = replay(found, traces | {"high": periodic(200, 1)}, server()).values()
    assert high.beyond_buckets > 0 and high.latencies.max() > found.terms[1].bound
    assert low.latencies.max() <= found.terms[0].bound
