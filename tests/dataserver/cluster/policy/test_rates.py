from collections import Counter
from random import Random

import pytest

from microfuge.dataserver.cluster.policy.demand import max_min_shares
from microfuge.dataserver.cluster.policy.rates import Rates


def feed(rates, weights, periods, random):
    for _ in range(periods):
        rates.add(Counter(random.choices(range(len(weights)), weights, k=400)), 1)


def test_steady_rates_are_known_far_better_than_one_period_tells():
    rates, random, errors = Rates(), Random(1), []
    feed(rates, [1] * 8, 20, random)
    for _ in range(100):
        feed(rates, [1] * 8, 1, random)
        errors += [abs(rate / 50 - 1) for rate in rates.rates.values()]
    assert sum(errors) / len(errors) < 0.03  # One period is off by 0.11.


def test_a_shift_is_followed_in_one_period():
    rates, random = Rates(), Random(1)
    feed(rates, [7, 1], 50, random)
    feed(rates, [1, 7], 1, random)
    assert rates.rates[1] == pytest.approx(350, rel=0.12)


def test_a_key_that_is_no_longer_used_is_forgotten():
    rates = Rates()
    rates.add({7: 1000}, 1)
    for _ in range(200):
        rates.add({}, 1)
    assert rates.rates == {}


def test_what_one_tenant_leaves_goes_to_the_others_by_weight():
    shares = max_min_shares({"a": 10, "b": 500, "c": 500}, {"a": 4, "b": 2, "c": 1}, 100)
    assert shares == {"a": 10, "b": 60, "c": 30}
