from collections import Counter
from random import Random

import pytest

from microfuge.scheduler.planning.model import Arrangement, TenantDemand
from microfuge.scheduler.planning.planner import METHODS, Choices, place
from microfuge.scheduler.planning.saved import Earlier
from tests.scheduler.planning.support import bursty, demand, periodic, server


def sized(**bursts):
    """Each takes that many hundredths of a server."""
    return [demand(name, 0.102, periodic(burst, 10, periods=3)) for name, burst in bursts.items()]


def names(tenants, method="compact", **choices):
    placement = place(tenants, METHODS[method], Choices(**choices))
    return ["".join(sorted(each.name for each in s.tenants)) for s in placement.servers], placement


@pytest.mark.parametrize("method", list(METHODS))
@pytest.mark.parametrize("fast", [False, True])
def test_each_tenant_goes_to_the_first_server_with_room(method, fast):
    assert names(sized(a=50, b=70, c=40, d=25, e=60), method, fast=fast)[0] == ["ac", "bd", "e"]


def test_fast_first_fit_passes_over_a_server_that_only_new_terms_would_open():
    tenants = [*sized(a=80), demand("b", 1, periodic(500, 10, periods=3))]
    assert names(tenants)[0] == ["ab"]
    assert names(tenants, fast=True)[0] == ["a", "b"]


@pytest.mark.parametrize("method", ["compact", "worst-case"])
def test_repacking_empties_a_server(method):
    tenants = sized(a=39, b=39, c=60, d=60)
    assert len(names(tenants, method)[0]) == 3
    servers, placement = names(tenants, method, repack_tries=50)
    assert len(servers) == 2 and sorted("".join(servers)) == list("abcd")
    assert all(each.fits for each in placement.servers)


def test_repacking_keeps_everyone_when_it_cannot_do_better():
    assert names(sized(a=60, b=60, c=60), repack_tries=50)[0] == ["a", "b", "c"]


def test_arrivals_take_the_room_that_departures_left_and_nobody_moves():
    earlier = Earlier([["gone", "a"], ["left"], ["b"]], {})
    servers, _ = names(sized(new=45, b=30, a=50, big=90), earlier=earlier, repack_tries=50)
    assert servers == ["anew", "big", "b"]


def test_a_tenant_that_has_outgrown_its_server_is_moved():
    earlier = Earlier([["a", "b"]], {})
    servers, placement = names(sized(a=50, b=70), earlier=earlier)
    assert servers == ["a", "b"] and earlier.moved(placement.servers) == {"b": "server-1"}


@pytest.mark.parametrize("method", list(METHODS))
def test_a_refusal_says_why(method):
    flood, patient = demand("flood", 60, periodic(20, 0.01)), sized(patient=5)[0]._replace(goal=9)
    urgent = demand("urgent", 0.05, periodic(40, 10, periods=3))
    tenants = [*sized(a=70, huge=150), flood, urgent, patient]
    servers, placement = names(tenants, method, most_servers=1)
    assert servers == ["apatient"]
    reasons = placement.rejected
    assert reasons["huge"].startswith("even alone on a server, ")
    assert reasons["flood"] == "even alone on a server, the mean load on storage would be 211%"
    assert reasons["urgent"].startswith("with it, the bound of a would be 11")


def test_skipping_by_price_changes_no_placement_and_saves_most_programs():
    random, calls = Random(0), Counter()
    loads = [demand("", 1, bursty(seed, most=60), server(2)).load for seed in range(8)]
    tenants = [
        TenantDemand(f"t{n}", random.choice([0.1, 0.2, 0.4]), random.choice(loads))
        for n in range(36)
    ]

    def placed(priced):
        def method(some):
            calls[priced] += len(some) > 1
            found = METHODS["compact"](some)
            return found if priced else Arrangement(found.tenants, found.terms, found.fullness)

        return [
            [each.name for each in s.tenants] for s in place(tenants, method, Choices()).servers
        ]

    assert placed(True) == placed(False)
    assert calls[True] < calls[False] / 2
