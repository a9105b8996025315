"""Tenants' shares of one node."""

import math

import pytest

from microfuge.core.tenants import Tenant
from microfuge.scheduler.policy.queue import TicketQueue
from microfuge.scheduler.policy.ticket import Kind, Outcome
from tests.scheduler.policy.loads import Load, run


@pytest.mark.parametrize("hard", [True, False])
def test_backlogged_tenants_get_store_time_by_weight(hard):
    # The lightest tenant's calls are the longest, and it asks the most.
    loads = [Load(900, weight=1, mean=0.016), Load(600, weight=2), Load(600, weight=4)]
    for load in loads:
        load.hard = hard
    times = [load.store_time / load.weight for load in run(*loads, seconds=10)]
    assert min(times) / max(times) > 0.97


def test_spare_time_goes_to_whoever_can_use_it():
    quiet, busy = run(Load(25, lambda _: 0.5, weight=9), Load(1000, lambda _: 0.5), seconds=10)
    assert quiet.share("on time") == 1
    assert busy.ends["on time"] / 10 > 0.9 * 475


@pytest.mark.parametrize(
    "flood",
    [Load(5000, lambda _: 0.001), Load(5000), Load(1000, lambda _: math.inf, hard=False)],
    ids=["1 ms deadlines", "like deadlines", "a scan"],
)
def test_a_tenant_within_its_share_hardly_notices_a_flood(flood):
    [alone], (beside, _) = run(Load(100)), run(Load(100), flood)
    assert beside.share("on time") > alone.share("on time") - 0.01
    assert beside.share("rejected") < 0.005


@pytest.mark.parametrize(("slots", "concurrency"), [(8, 8), (8, None), (64, None)])
def test_short_calls_stay_on_time_beside_a_flood_of_long_ones(slots, concurrency):
    short, long = Load(50, lambda _: 0.05, mean=0.005), Load(400, lambda _: 5, mean=0.5)
    run(short, long, slots=slots, concurrency=concurrency, warm_up=20)
    assert short.share("on time") > 0.98
    assert long.ends["on time"] / 20 > 4 / long.mean


def test_one_tenants_timeouts_mark_nothing_down_for_another():
    queue, granted = TicketQueue(), []
    for now in range(20):
        stuck = [queue.request(now, Kind.READ, id, tenant=Tenant("stuck")) for _ in range(6)]
        fine = queue.request(now, Kind.READ, granted.append, now + 0.5, True, Tenant("fine"))
        queue.release(fine, now + 0.005, Outcome.ANSWERED)
        for ticket in stuck:
            queue.release(ticket, now + 0.9, Outcome.TIMED_OUT)
    assert (len(granted), queue.concurrency.limit) == (20, 8)
