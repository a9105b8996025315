import random

import pytest

from microfuge.scheduler.policy.latency import LatencyModel


def feed(model, rng, median, count):
    return sum(model.add(median * rng.lognormvariate(0, 0.8)) for _ in range(count))


def test_one_slow_first_call_predicts_nothing():
    model = LatencyModel()
    model.add(1.0)
    assert (model.mean, model.quantile(0.5)) == (0, 0)


def test_a_steady_store_is_learned_with_few_false_alarms():
    model = LatencyModel()
    assert feed(model, random.Random(1), 0.01, 10_000) <= 2
    assert model.quantile(0.5) == pytest.approx(0.01, rel=0.15)
    assert model.quantile(0.9) == pytest.approx(0.0279, rel=0.2)
    assert model.mean == pytest.approx(0.0138, rel=0.15)


@pytest.mark.parametrize("factor", [3, 1 / 3])
def test_a_change_of_speed_is_followed_within_a_few_calls(factor):
    model, rng = LatencyModel(), random.Random(2)
    feed(model, rng, 0.01, 1000)
    assert feed(model, rng, 0.01 * factor, 40) == 1
    assert model.quantile(0.5) == pytest.approx(0.01 * factor, rel=0.4)


def test_a_rare_outlier_is_not_a_change():
    model = LatencyModel()
    assert not any(model.add(0.15 if n % 100 == 99 else 0.3) for n in range(1000))
