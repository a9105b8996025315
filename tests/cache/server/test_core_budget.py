"""The policy for the gateway's own core, on a simulated event loop."""

import random
from collections import Counter, deque
from dataclasses import dataclass, field

import pytest

from microfuge.cache.server.core_budget import CoreBudget, TenantBudget

CALL, REJECTION, EMPTY_TURN = 100e-6, 1e-6, 20e-6
CAPACITY = 1 / CALL
TURNS_TO_ANSWER = 3


@dataclass
class Tenant:
    load: float
    deadline: float = 0.05
    weight: float = 1
    burst: int = 0
    ended: Counter = field(default_factory=Counter)
    waiting: deque = field(default_factory=deque)


def run(*tenants, seconds=2.0, seed=1, stalls=()):
    """Each of `stalls` is when it starts, its length, and its processor time. Returns the turns."""
    rng, core, now, turns, stalls = random.Random(seed), CoreBudget(), 0.0, [], list(stalls)
    budgets = [TenantBudget(core, each.weight) for each in tenants]
    next_at, under_way = [0.0] * len(tenants), deque([[]] * TURNS_TO_ANSWER)
    for tenant in tenants:
        tenant.waiting += [0.0] * tenant.burst
    while now < seconds:
        started, front = [], EMPTY_TURN
        for place, (tenant, budget) in enumerate(zip(tenants, budgets, strict=True)):
            while tenant.load and next_at[place] <= now:
                tenant.waiting.append(next_at[place])
                next_at[place] += rng.expovariate(tenant.load * CAPACITY)
            while tenant.waiting:
                if budget.is_too_late(tenant.waiting[0], tenant.deadline, now):
                    tenant.waiting.popleft()
                    tenant.ended["rejected"] += 1
                    front += REJECTION
                elif budget.room() >= 1:
                    budget.spend(False)
                    started.append((tenant, tenant.waiting.popleft()))
                else:
                    budget.note_queue(now)
                    break
        turn = cpu = front + CALL * len(started)
        if stalls and now >= stalls[0][0]:
            _, length, used = stalls.pop(0)
            turn, cpu = turn + length, cpu + used
        core.end_turn(turn, cpu, front)
        now += turn
        turns.append(turn)
        under_way.append(started)
        for tenant, arrived_at in under_way.popleft():
            tenant.ended["on time" if now - arrived_at <= tenant.deadline else "late"] += 1
    return turns


@pytest.mark.parametrize("load", [1.3, 3, 10])
def test_a_flood_gets_most_of_the_core_on_time_and_turns_stay_short(load):
    turns = run(tenant := Tenant(load))
    assert tenant.ended["on time"] > 0.8 * 2 * CAPACITY
    assert max(turns[-100:]) < 0.005


@pytest.mark.parametrize("load", [0.1, 0.6, 0.9])
def test_a_core_with_room_rejects_nothing(load):
    run(tenant := Tenant(load, deadline=0.02))
    assert list(tenant.ended) == ["on time"]


@pytest.mark.parametrize("cpu_seconds", [0, 0.08], ids=["busy machine", "garbage collection"])
def test_a_stall_rejects_nothing(cpu_seconds):
    stalls = [(at, 0.08, cpu_seconds) for at in (0.3, 0.6, 0.9)]
    run(tenant := Tenant(0.4), stalls=stalls)
    assert tenant.ended["late"]
    assert not tenant.ended["rejected"]


def test_a_burst_that_drains_in_time_is_served_whole_and_in_short_turns():
    turns = run(tenant := Tenant(0, deadline=1, burst=8000), seconds=1)
    assert tenant.ended == {"on time": 8000}
    assert max(turns[1:]) < 0.01


def test_a_burst_that_cannot_loses_only_its_end():
    run(tenant := Tenant(0, deadline=0.5, burst=8000), seconds=1)
    assert tenant.ended["on time"] > 4000
    assert tenant.ended["on time"] + tenant.ended["rejected"] == 8000


def test_a_flood_takes_nothing_from_a_tenant_within_its_share():
    run(Tenant(10), quiet := Tenant(0.3))
    assert not quiet.ended["rejected"]
    assert quiet.ended["on time"] > 0.95 * quiet.ended.total()


def test_floods_share_the_core_by_weight():
    run(heavy := Tenant(3, weight=3), light := Tenant(8))
    assert heavy.ended["on time"] / light.ended["on time"] == pytest.approx(3, rel=0.1)


def test_calls_that_cannot_be_held_do_not_starve_those_that_can():
    core = CoreBudget()
    budget = TenantBudget(core)
    for _ in range(10_000):
        budget.spend(False)
    core.end_turn(0.001, 0.001, 0)
    assert budget.room() >= 1
