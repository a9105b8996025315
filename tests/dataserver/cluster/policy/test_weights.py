from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from microfuge.dataserver.cluster.policy.weights import MOST_SEARCHED, SHARED_CUT, WeightAllocator

TENANTS, NODES = st.sampled_from("stuvwx"), st.sampled_from("abcde")
ROUNDS = st.tuples(
    st.dictionaries(TENANTS, st.floats(0.001, 1000), min_size=1),
    st.dictionaries(TENANTS, st.dictionaries(NODES, st.integers(0, 100_000))),
    st.dictionaries(NODES, st.floats(1, 50_000), min_size=1),
)


def allocate(allocator, weights, demands, capacities):
    asked = [[demands.get(t, {}).get(n, 0) for n in capacities] for t in weights]
    rows = allocator.allocate(weights, np.array(asked, float), capacities).tolist()
    return {
        t: dict(zip(capacities, row, strict=True)) for t, row in zip(weights, rows, strict=True)
    }


def settled(weights, demands, capacities):
    allocator = WeightAllocator()
    allocate(allocator, weights, {}, capacities)
    return allocate(allocator, weights, demands, capacities)


@given(st.lists(ROUNDS, min_size=1, max_size=4), st.sampled_from([0, MOST_SEARCHED]))
def test_global_shares_and_capacities_hold_through_any_change(rounds, most_searched):
    allocator = WeightAllocator()
    for weights, demands, capacities in rounds:
        with mock.patch(f"{WeightAllocator.__module__}.MOST_SEARCHED", most_searched):
            shares = allocate(allocator, weights, demands, capacities)
        for name, weight in weights.items():
            due = weight / sum(weights.values()) * sum(capacities.values())
            assert sum(shares[name].values()) == pytest.approx(due)
            assert min(shares[name].values()) >= 0
        for node, capacity in capacities.items():
            assert sum(row[node] for row in shares.values()) == pytest.approx(capacity)


def test_a_large_cluster_follows_a_shift_by_all_in_one_round_and_ignores_noise():
    weights, nodes = dict.fromkeys(range(1000), 1), dict.fromkeys(range(100), 1000)
    shape = np.random.default_rng(1).uniform(0.5, 1.5, 100)
    demands = np.array([np.roll(shape / shape.mean(), tenant) for tenant in weights])
    allocator = WeightAllocator()
    allocator.allocate(weights, demands[::-1], nodes)
    assert np.allclose(allocator.allocate(weights, demands, nodes), demands)
    noisy = 0.999 * demands + 0.001 * demands[::-1]
    assert np.allclose(allocator.allocate(weights, noisy, nodes), demands)


def test_the_thesis_example():
    demands = {"s": {"a": 60, "b": 40}, "t": {"a": 40, "b": 60}}
    shares = settled({"s": 1, "t": 1}, demands, {"a": 100, "b": 100})
    assert shares == {name: pytest.approx(each) for name, each in demands.items()}


def test_a_small_overload_is_borne_alike():
    demands = {"s": {"a": 80, "b": 20}, "t": {"a": 25, "b": 75}}
    shares = settled({"s": 1, "t": 1}, demands, {"a": 100, "b": 100})
    assert shares["s"]["a"] / 80 == pytest.approx(shares["t"]["a"] / 25)


def test_a_tenant_that_floods_one_node_bears_the_overload_itself():
    nodes = dict.fromkeys("abcd", 100)
    shares = settled({"s": 3, "t": 1}, {"s": {"a": 1000}, "t": dict.fromkeys(nodes, 25)}, nodes)
    assert min(shares["t"].values()) == pytest.approx(25 * SHARED_CUT)


def test_a_light_tenant_takes_no_more_of_a_node_than_it_could_use():
    nodes = {"a": 100, "b": 100}
    shares = settled({"s": 1, "t": 1}, {"s": {"a": 1}, "t": {"a": 50, "b": 50}}, nodes)
    assert shares["t"]["a"] > 49


def test_a_tenant_keeps_a_foothold_where_it_has_no_demand():
    nodes = {"a": 100, "b": 100}
    shares = settled({"s": 1, "t": 1}, {"s": {"a": 100}, "t": {"b": 100}}, nodes)
    assert 0.5 < shares["s"]["b"] < 2
