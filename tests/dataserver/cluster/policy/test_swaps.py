import itertools
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from microfuge.dataserver.cluster.policy import swaps
from microfuge.dataserver.cluster.policy.swaps import TOLERANCE, Market, swap_towards


def shuffled(tenants, nodes, seed):
    """Return even shares, and others with the same totals."""
    random = Random(seed)
    wanted = [[100.0] * nodes for _ in range(tenants)]
    for _ in range(tenants * nodes):
        (t, u), (n, m) = random.sample(range(tenants), 2), random.sample(range(nodes), 2)
        amount = random.randrange(int(min(wanted[t][m], wanted[u][n])))
        for row, more, less in ((wanted[t], n, m), (wanted[u], m, n)):
            row[more] += amount
            row[less] -= amount
    return [[100.0] * nodes for _ in range(tenants)], wanted


def widest_by_trying_all(short, start):
    widths = [0]
    others = set(range(len(short[0]))) - {start}
    for length in range(1, min(len(short), len(short[0]))):
        for tenants in itertools.permutations(range(1, len(short)), length):
            for nodes in itertools.permutations(others, length):
                links = zip((0, *tenants), (*tenants, 0), (start, *nodes), strict=True)
                widths.append(min(min(short[t][n], -short[u][n]) for t, u, n in links))
    return max(widths)


def test_three_tenants_trade_where_no_two_could():
    shares = [[10.0] * 3 for _ in range(3)]
    wanted = [[14, 10, 6], [6, 14, 10], [10, 6, 14]]
    assert Market(shares, wanted).widest_swap(0, 0) == (4, [(0, 0), (1, 1), (2, 2)])
    assert swap_towards(shares, wanted, [10] * 3) == 1
    assert shares == wanted


@given(st.integers(2, 5), st.integers(2, 5), st.integers())
def test_a_swap_is_the_widest_there_is(tenants, nodes, seed):
    market = Market(*shuffled(tenants, nodes, seed))
    for start in range(nodes):
        swap = market.widest_swap(0, start)
        assert (swap.amount if swap else 0) == widest_by_trying_all(market.short, start)


@given(st.integers(2, 12), st.integers(2, 8), st.integers())
def test_swaps_end_every_shortfall(tenants, nodes, seed):
    shares, wanted = shuffled(tenants, nodes, seed)
    swap_towards(shares, wanted, [1] * tenants)
    for row, wants in zip(shares, wanted, strict=True):
        assert all(have >= want * (1 - TOLERANCE) for have, want in zip(row, wants, strict=True))


@pytest.mark.parametrize("steps", [1, 50, 500])
def test_a_round_cut_short_keeps_the_totals_and_harms_nobody(monkeypatch, steps):
    monkeypatch.setattr(swaps, "MAX_STEPS", steps)
    shares, wanted = shuffled(20, 10, seed=1)
    assert swap_towards(shares, wanted, [1] * 20)
    assert shares != wanted
    assert {*map(sum, shares)} == {1000}
    assert {*map(sum, zip(*shares, strict=True))} == {2000}
    for have, want in zip(itertools.chain(*shares), itertools.chain(*wanted), strict=True):
        assert min(want, 100) <= have <= max(want, 100)


def test_noise_moves_nothing():
    assert not swap_towards([[100, 100], [100, 100]], [[100.4, 99.6], [99.6, 100.4]], [100, 100])
