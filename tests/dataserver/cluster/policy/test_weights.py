import pytest
from hypothesis import given
from hypothesis import strategies as st

from microfuge.dataserver.cluster.policy.weights import SHARED_CUT, WeightAllocator

TENANTS, NODES = st.sampled_from("stuvwx"), st.sampled_from("abcde")
ROUNDS = st.tuples(
    st.dictionaries(TENANTS, st.floats(0.001, 1000), min_size=1),
    st.dictionaries(TENANTS, st.dictionaries(NODES, st.integers(0, 100_000))),
    st.dictionaries(NODES, st.floats(1, 50_000), min_size=1),
)


def settled(weights, demands, capacities):
    allocator = WeightAllocator()
    allocator.allocate(weights, {name: {} for name in weights}, capacities)
    allocator.allocate(weights, demands, capacities)
    return allocator.shares


@given(st.lists(ROUNDS, min_size=1, max_size=4))
def test_global_shares_and_capacities_hold_through_any_change(rounds):
    allocator = WeightAllocator()
    for weights, demands, capacities in rounds:
        asked = {t: {n: demands.get(t, {}).get(n, 0) for n in capacities} for t in weights}
        allocator.allocate(weights, asked, capacities)
        for name, weight in weights.items():
            due = weight / sum(weights.values()) * sum(capacities.values())
            assert sum(allocator.shares[name].values()) == pytest.approx(due)
            assert min(allocator.shares[name].values()) >= 0
        for node, capacity in capacities.items():
            assert sum(row[node] for row in allocator.shares.values()) == pytest.approx(capacity)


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
