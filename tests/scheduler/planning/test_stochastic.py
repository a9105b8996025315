import math

import numpy as np
import pytest

from microfuge.bench.simulator.planning.replay import replay
from microfuge.scheduler.planning import operators as snc
from microfuge.scheduler.planning.markov import SLOT_SECONDS, THETAS, fit_arrivals, modulated_rates
from microfuge.scheduler.planning.priorities import arrange_worst_case
from microfuge.scheduler.planning.stochastic import arrange_stochastic
from tests.scheduler.planning.support import bursty, demand, server, trace_of

AT = int(THETAS.searchsorted(64))
THETA = THETAS[AT]


def line(group=None):
    """A process whose rate is θ/1000 and whose burst is θ/10000, to show which θ was asked for."""
    return snc.arrivals(THETAS / 1000, THETAS / 10_000, group)


def at_theta(process):
    """With the step at which θ·step is 1."""
    rate, burst = (np.broadcast_to(each, (5, len(THETAS))) for each in process.at(THETAS))
    return rate[2, AT], burst[2, AT]


def series(drift):
    return -math.log(1 - math.exp(drift)) / THETA


@pytest.mark.parametrize(("group", "x"), [("other", 1), ("same", 2)])
def test_operators_follow_the_thesis_in_both_forms(group, x):
    rate, burst = x * THETA / 1000, x * THETA / 10_000
    first, second = line("same"), line(group)
    left = snc.leftover(snc.service(), second)
    assert at_theta(snc.aggregate(first, second)) == pytest.approx((2 * rate, 2 * burst))
    assert at_theta(snc.leftover(left, first)) == pytest.approx((2 * rate - 1, 2 * burst))
    assert at_theta(snc.output(first, left)) == pytest.approx(
        (rate, 2 * burst + series(2 * rate - 1))
    )
    slow = snc.leftover(snc.service(), snc.arrivals(THETAS / 200, 0 * THETAS, "same"))
    assert at_theta(snc.convolve(slow, left)) == pytest.approx(
        (5 * rate - 1, burst + series(-4 * rate))
    )


def test_a_group_of_three_is_taken_at_three_times_theta_and_others_are_not():
    total = snc.aggregate_all([line("g"), line(), line("g"), line("g")])
    assert at_theta(total)[0] == pytest.approx((3 * 3 + 1) * THETA / 1000, rel=0.1)


def test_latency_bounds_a_known_queue_closely_and_an_overloaded_one_not_at_all():
    def mm1(load, mean=0.001):
        rates = load / np.maximum(1 - THETAS * mean, 1e-9)
        return snc.latency(snc.arrivals(rates, 0 * THETAS), snc.service(), 0.001)

    true = 0.001 / 0.5 * math.log(0.5 / 0.001)
    assert true < mm1(0.5) < 2.5 * true
    assert mm1(1.1) == math.inf


def test_the_fit_recovers_a_two_phase_chain():
    random, stay_off, stay_on, work = np.random.default_rng(0), 0.99, 0.8, 0.002
    lengths = random.geometric([1 - stay_off, 1 - stay_on], (20_000, 2)).ravel()
    on = np.flatnonzero(np.repeat(np.arange(len(lengths)) % 2, lengths))
    rates = modulated_rates((on + 0.5) * SLOT_SECONDS, np.full(len(on), work))
    chances = np.array([[stay_off, 1 - stay_off], [1 - stay_on, stay_on]])
    radius = max(abs(np.linalg.eigvals(chances * [1, math.exp(THETA * work)])))
    assert rates[AT] == pytest.approx(math.log(radius) / THETA / SLOT_SECONDS, rel=0.03)
    assert rates[0] == pytest.approx(work / SLOT_SECONDS / 21, rel=0.03)


def test_the_model_covers_bursts_that_the_chain_would_miss():
    # No two slots in a row are busy, yet the work comes in runs of half a second.
    times = (np.arange(50)[:, None] * 10 + np.arange(125) * 0.004).ravel()
    work = np.full(len(times), 0.003)
    model, windows = fit_arrivals(times, work), np.bincount((times / 0.5).astype(int), work)
    shown = math.log(np.exp(THETA * windows).mean()) / THETA
    assert (
        modulated_rates(times, work)[AT] * 0.5
        < shown
        <= model.rates[AT] * 0.5 + model.bursts[AT] + 1e-9
    )


@pytest.fixture(scope="module")
def crowd():
    on = server(2, 1e7)
    traces = {f"t{n}": bursty(n, seconds=200, bursts=60, most=25) for n in range(12)}
    goals = [0.1, 0.2] * 6
    return (
        on,
        traces,
        [demand(n, g, traces[n], on, 99.9) for n, g in zip(traces, goals, strict=True)],
    )


def test_a_percentile_admits_a_crowd_that_the_worst_case_cannot_and_its_bounds_hold(crowd):
    on, traces, tenants = crowd
    found = arrange_stochastic(tenants)
    assert found.fits and not arrange_worst_case(tenants[:8]).fits
    replayed = replay(found, traces, on)
    for tenant, terms in found.members():
        assert terms.percentile == 99.9
        assert np.percentile(replayed[tenant.name].latencies, 99.9) <= terms.bound


def test_bounds_grow_with_the_percentile_and_with_dependence_up_to_the_worst_case(crowd):
    def bound(**change):
        return arrange_stochastic([each._replace(**change) for each in crowd[2]]).terms[1].bound

    assert bound(percentile=90) < bound() < bound(percentile=99.999) < bound(percentile=100)
    assert 1.5 * bound() < bound(group="all") <= bound(percentile=100)


def test_a_dependency_group_covers_tenants_that_burst_together():
    trace = bursty(0, seconds=200, bursts=60)
    traces, tenant = dict.fromkeys("abcdefgh", trace), demand("", 5, trace, percentile=99)

    def tail_over_bound(group):
        found = arrange_stochastic([tenant._replace(name=name, group=group) for name in traces])
        return (
            np.percentile(replay(found, traces, server())["h"].latencies, 99) / found.terms[7].bound
        )

    assert tail_over_bound("twins") <= 1 < tail_over_bound(None)


@pytest.mark.parametrize("work", [1e-9, 50.0])
def test_extreme_traces_give_a_model(work):
    tenant = demand("t", 1, trace_of([0, 0, 1e6], work), percentile=99.9)
    assert arrange_stochastic([tenant]).fits == (work < 1)


@pytest.mark.parametrize("percentile", [90, 99])
def test_over_many_chance_alignments_the_share_past_the_bound_is_as_promised(percentile):
    traces = [bursty(seed, seconds=200, bursts=30) for seed in range(5)]
    tenants = [demand(f"t{n}", 1, each, percentile=percentile) for n, each in enumerate(traces)]
    bounds = np.concatenate(
        [
            np.full(len(t.times), terms.bound)
            for t, terms in zip(traces, arrange_stochastic(tenants).terms, strict=True)
        ]
    )
    work, random, late = (
        np.concatenate([t.sizes / 1e6 for t in traces]),
        np.random.default_rng(0),
        [],
    )
    for _ in range(600):
        times = np.concatenate([(each.times + random.uniform(0, 200)) % 200 for each in traces])
        order = times.argsort()
        level = np.cumsum(work[order]) - times[order]
        latencies = level - np.minimum.accumulate(level - work[order])
        late.append((latencies > bounds[order]).mean())
    assert 0 < np.mean(late) <= 1 - percentile / 100
