"""Tenants' shares of one node."""

import math
from statistics import median

import pytest

from microfuge.bench.simulator.store import SharedProcessor
from microfuge.core.tenants import Tenant
from microfuge.scheduler.policy.queue import TicketQueue
from microfuge.scheduler.policy.ticket import Kind, Outcome
from tests.scheduler.policy.loads import Load, ask, run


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
    seconds = 20 if flood.hard else 60  # a scan is quick to simulate, and more reads cut the noise
    [alone], (beside, _) = run(Load(100), seconds=seconds), run(Load(100), flood, seconds=seconds)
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
        stuck = [ask(queue, now, id, tenant=Tenant("stuck")) for _ in range(4)]
        fine = ask(queue, now, granted.append, 0.5, True, tenant=Tenant("fine"))
        queue.release(fine, now + 0.005, Outcome.ANSWERED)
        for ticket in stuck:
            queue.release(ticket, now + 0.9, Outcome.TIMED_OUT)
    assert (len(granted), queue.concurrency.limit) == (20, 8)


def test_cheap_reads_hardly_notice_another_tenants_costly_flood_on_a_shared_processor():
    cheap, flood = Load(350, 0.02, mean=0.00025), Load(75, 1, mean=0.027)
    run(cheap, flood, store=SharedProcessor(1, 0.002), seconds=5, warm_up=2)
    assert cheap.share("on time") > 0.99
    assert flood.work / 5 > 0.8


@pytest.mark.parametrize("kind", list(Kind))
@pytest.mark.parametrize("budget", [math.inf, 0.5])
def test_keys_that_hang_do_not_hold_up_another_tenant(kind, budget):
    def waits(*others):
        fine = Load(20, math.inf, mean=0.012, kind=kind)
        run(fine, *others, slots=100, seconds=12, warm_up=1)
        return median(fine.latencies), max(fine.latencies)

    alone, beside = waits(), waits(Load(20, budget, hangs=True))
    assert beside[0] < 1.2 * alone[0]
    assert beside[1] < 0.3


@pytest.mark.parametrize("budget", [math.inf, 0.5])
def test_a_reservation_is_served_before_the_shares_by_weight(budget):
    reserved, other = run(
        Load(450, budget, reserved_gets=400), Load(900, budget), seconds=8, warm_up=3
    )
    assert reserved.work / 0.008 / 8 > 400
    assert other.work / 0.008 / 8 > 30
