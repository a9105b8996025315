import numpy as np
import pytest

from microfuge.dataserver.cluster.policy.demand import max_min_shares
from microfuge.dataserver.cluster.policy.rates import Rates


def feed(rates, shapes, periods, random):
    """Each tenant makes 400 requests a period, in its shape."""
    for _ in range(periods):
        counts = [random.multinomial(400, np.divide(shape, sum(shape))) for shape in shapes]
        rates.add(np.array(counts, float), 1, np.ones(len(shapes)))


def test_steady_rates_are_known_far_better_than_one_period_tells():
    rates, random, errors = Rates(1, 8), np.random.default_rng(1), []
    feed(rates, [[1] * 8], 20, random)
    for _ in range(100):
        feed(rates, [[1] * 8], 1, random)
        errors += [abs(rate / 50 - 1) for rate in rates.rates[0]]
    assert sum(errors) / len(errors) < 0.04  # One period is off by 0.11.


def test_a_shift_is_followed_in_one_period_and_costs_other_tenants_no_memory():
    rates = Rates(2, 2)
    for _ in range(50):
        rates.add(np.array([[350.0, 50], [200, 200]]), 1, np.ones(2))
    rates.add(np.array([[50.0, 350], [180, 220]]), 1, np.ones(2))
    assert rates.rates[0, 1] == pytest.approx(350, rel=0.1)
    assert rates.rates[1, 1] == pytest.approx(201, abs=0.5)


def test_a_partition_that_is_no_longer_used_is_forgotten():
    rates = Rates(1, 1)
    rates.add(np.array([[1000.0]]), 1, np.ones(1))
    for _ in range(200):
        rates.add(np.zeros((1, 1)), 1, np.ones(1))
    assert not rates.rates.any()


def test_what_one_tenant_leaves_goes_to_the_others_by_weight():
    shares = max_min_shares([500, 10, 500], [2, 4, 1], 100)
    assert shares == [60, 10, 30]
