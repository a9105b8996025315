"""Pisces's weight allocation: each tenant's global share lies on the nodes where its demand is.

A tenant's local shares always add up to its weight's part of the cluster, and a node's to its
capacity. Demand changes them only through swaps, which keep both sums.

Pisces swaps towards the measured rates. Then whoever happens to be short last bears the whole of a
node's overload: 3% too much is 24% of one tenant in eight. We swap towards shares that fit, in
which all bear a small overload alike. A large one falls on those who ask more of the node than
their weight's part of it.
"""

from collections.abc import Mapping

import numpy as np

from microfuge.dataserver.cluster.policy.arrays import Floats, numbered, numbers_of, ratio, rows_of
from microfuge.dataserver.cluster.policy.demand import HEADROOM
from microfuge.dataserver.cluster.policy.swaps import TOLERANCE, swap_towards

FOOTHOLD = 0.02
"""The part of an even share that a tenant wants on any node, so that new demand can show there."""
SHARED_CUT = 0.9
"""An overloaded node cuts everyone alike down to this."""
MOST_SEARCHED = 5000
"""Tenants times nodes. Past this, a round's search for swaps could not follow a shift by all."""


class WeightAllocator:
    def __init__(self) -> None:
        self._shares: Floats | None = None
        self._tenants: dict[str, int] = {}
        self._nodes: dict[str, int] = {}

    def allocate(
        self, weights: Mapping[str, float], demands: Floats, capacities: Mapping[str, float]
    ) -> Floats:
        """`demands`, and the shares that are returned, are VOPs a second by tenant and node."""
        rooms = np.fromiter(capacities.values(), float)
        totals = np.fromiter(weights.values(), float)[:, None]
        totals *= rooms.sum() / totals.sum()
        wanted = _cut_to_fit(_spread(totals, demands, rooms), totals, rooms)
        wanted = _topped_up(wanted, totals, rooms)
        if self._shares is None:  # A new controller must not undo what the last one had reached.
            shares = wanted
        else:
            held = rows_of(self._shares, numbers_of(weights, self._tenants))
            held = rows_of(held.T, numbers_of(capacities, self._nodes)).T
            shares = _swapped(_refitted(held, totals, rooms), wanted, totals / len(rooms))
        self._shares, self._tenants, self._nodes = shares, numbered(weights), numbered(capacities)
        return shares


def _swapped(shares: Floats, wanted: Floats, least: Floats) -> Floats:
    """Both have the same sums, so their difference is itself a set of swaps.

    A large cluster makes them all at once, as soon as any share is too short to be left alone.
    """
    if shares.size > MOST_SEARCHED:
        is_short = wanted - shares > TOLERANCE * np.maximum(wanted, least)
        return wanted if is_short.any() else shares
    rows = shares.tolist()
    swap_towards(rows, wanted.tolist(), least[:, 0].tolist())
    return np.array(rows)


def _spread(totals: Floats, demands: Floats, rooms: Floats) -> Floats:
    """What a tenant may use follows its demand. The rest lies evenly, for when it wakes."""
    asked, even = _by_tenant(demands), rooms / rooms.sum()
    used = np.minimum(totals, HEADROOM * asked)
    spread = ratio(used, asked) * demands + (totals - used) * even
    wanted: Floats = np.maximum(spread, FOOTHOLD * totals * even)
    wanted *= totals / _by_tenant(wanted)
    return wanted


def _cut_to_fit(wanted: Floats, totals: Floats, rooms: Floats) -> Floats:
    asked = wanted.sum(axis=0)
    fits = np.minimum(rooms / asked, 1)
    safe = np.minimum(wanted, totals * (rooms / rooms.sum()))
    kept = safe.sum(axis=0)
    rest = ratio(rooms / SHARED_CUT - kept, asked - kept)
    cut: Floats = SHARED_CUT * (safe + rest * (wanted - safe))
    return np.where(fits >= SHARED_CUT, wanted * fits, cut)


def _refitted(shares: Floats, totals: Floats, rooms: Floats) -> Floats:
    """Follow a change of tenants, weights, nodes or capacities, and otherwise change nothing."""
    by_node = rooms / np.maximum(shares.sum(axis=0), rooms)
    by_tenant = totals / np.maximum(_by_tenant(shares), totals)
    return _topped_up(shares * by_tenant * by_node, totals, rooms)


def _topped_up(shares: Floats, totals: Floats, rooms: Floats) -> Floats:
    """Give each tenant what it lacks of its total, on the nodes that have room left."""
    free = np.maximum(rooms - shares.sum(axis=0), 0)
    lacking: Floats = np.maximum(totals - _by_tenant(shares), 0)
    return shares + lacking * ratio(free, free.sum())


def _by_tenant(figures: Floats) -> Floats:
    """Each row's sum, as a column."""
    sums: Floats = figures.sum(axis=1, keepdims=True)
    return sums
