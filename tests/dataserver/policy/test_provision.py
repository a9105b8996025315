import pytest

from microfuge.core.profile import Profile
from microfuge.dataserver.policy.amortizer import CompactionAmortizer
from microfuge.dataserver.policy.demand import HIT_WINDOW_PERIODS, RequestCosts
from microfuge.dataserver.policy.dominant import Capacity
from microfuge.dataserver.policy.provision import HEADROOM, Provisioner, TenantQuota

PROFILE = Profile({1024: 1000, 4096: 500}, {1024: 250, 4096: 100}, floor=800, depth=4)
AMPLE = Capacity(1e9, 1e12)


def run(demand, periods, kind="puts", size_bytes=1024, fast=0.0, slow=0.0):
    tally = getattr(demand, kind).total
    for _ in range(periods):
        for _ in range(10):
            tally.count(size_bytes)
            tally.fast_vops += fast
            tally.slow_vops += slow
        demand.end_period()
    return demand


def reserved(plan):
    return [share.reserved for share in plan.devices]


@pytest.mark.parametrize(
    ("write", "size_bytes", "vops"),
    [(False, 1, 1), (False, 2560, 1.5), (False, 8192, 4), (True, 1024, 4), (True, 4096, 10)],
)
def test_an_io_costs_the_best_rate_over_its_own(write, size_bytes, vops):
    assert PROFILE.vops(write, size_bytes) == vops


def test_an_allocation_follows_what_normalised_requests_have_cost():
    provisioner, demand, terms = (
        Provisioner(AMPLE, [PROFILE]),
        RequestCosts(1, 4),
        TenantQuota(1, 100, 10),
    )
    assert reserved(provisioner.plan([(terms, demand)])) == pytest.approx([140 * HEADROOM])
    run(demand, 1, size_bytes=4096, fast=40)
    assert reserved(provisioner.plan([(terms, demand)])) == pytest.approx([200 * HEADROOM])
    run(demand, 5, size_bytes=4096, fast=80)
    demand.end_period()
    assert reserved(provisioner.plan([(terms, demand)])) == pytest.approx(
        [300 * HEADROOM], rel=0.01
    )


def test_overbooking_scales_every_reservation_alike_and_is_reported():
    tenants = [
        (TenantQuota(1, 1200), RequestCosts(1, 4)),
        (TenantQuota(9, 0, 100), RequestCosts(1, 4)),
    ]
    plan = Provisioner(AMPLE, [PROFILE]).plan(tenants)
    assert (plan.booked, reserved(plan)) == (2, [600, 200])


def test_headroom_never_takes_reservations_past_the_floor():
    plan = Provisioner(AMPLE, [PROFILE]).plan([(TenantQuota(1, 792), RequestCosts(1, 4))])
    assert [plan.booked, *reserved(plan)] == pytest.approx([0.99, PROFILE.floor])


def test_reads_from_memory_reserve_the_processor():
    demand = run(RequestCosts(1, 4), 1, "gets")
    plan = Provisioner(Capacity(1000, 1e12), [PROFILE]).plan([(TenantQuota(1, 100), demand)])
    assert plan.request_scheduler[0].reserved == pytest.approx(0.1 * HEADROOM)
    assert 0 < plan.booked < 1


def test_large_puts_must_fit_the_compaction_thread_however_fast_the_disk():
    demand = run(RequestCosts(1, 4), 1, size_bytes=1 << 20)
    provisioner, tenants = (
        Provisioner(Capacity(1000, 1e12), [PROFILE]),
        [(TenantQuota(1, 0, 400), demand)],
    )
    assert provisioner.plan(tenants).booked < 0.01
    demand.amplification = 10
    assert provisioner.plan(tenants).booked == 2


def test_tier_weights_follow_the_hit_ratios_of_the_active_tenants():
    slow = Profile({1024: 200}, {1024: 200}, floor=200, depth=4)
    demands = [
        run(RequestCosts(1, 1), 3, fast=1, slow=1),
        run(RequestCosts(1, 1), 3, fast=1),
        RequestCosts(1, 1),
    ]
    run(demands[1], HIT_WINDOW_PERIODS, fast=0.9, slow=0.1)
    plan = Provisioner(AMPLE, [PROFILE, slow]).plan([(TenantQuota(), each) for each in demands])
    assert [share.weight for share in plan.devices[:2]] == pytest.approx([200, 1000])


@pytest.mark.parametrize("first_guess", [0.0, 3.0, 9.0])
def test_writes_come_to_pay_for_their_compactions_without_a_jolt(first_guess):
    instalments, paid, size_bytes = CompactionAmortizer(first_guess, 4 << 20), [], 1 << 20
    for number in range(1, 2049):
        paid.append(instalments.pay(size_bytes) / size_bytes)
        if number % 16 == 0:
            instalments.report(16 * size_bytes * 3)
    assert sum(paid) / len(paid) == pytest.approx(3, rel=0.01)
    assert paid[-32:] == pytest.approx([3] * 32, rel=0.03)


@pytest.mark.parametrize("first_guess", [1.0, 9.0])
def test_a_first_guess_that_is_far_out_is_made_good_within_twelve_compactions(first_guess):
    amortizer, paid = CompactionAmortizer(first_guess, write_buffer_bytes=4), 0
    for number in range(1, 12 * 16 + 1):
        paid += amortizer.pay(1)
        if number % 16 == 8:
            amortizer.report(16 * 3)
    assert paid == pytest.approx(12 * 16 * 3, rel=0.05)
