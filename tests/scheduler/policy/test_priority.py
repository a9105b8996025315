"""Planned tenants in the ticket queue."""

import heapq
import itertools
import math
from random import Random

import pytest

from microfuge import Rejected
from microfuge.core.tenants import Bucket, Tenant
from microfuge.scheduler.policy import priority
from microfuge.scheduler.policy.buckets import MAX_DEBT_SECONDS, Buckets
from microfuge.scheduler.policy.queue import Request, TicketQueue
from microfuge.scheduler.policy.ticket import Kind, Outcome, State
from tests.scheduler.policy.loads import Load, ask, due, run

MS = 0.001
PLAIN = Tenant("plain")


def planned(level=0, rate=0.001, burst=1.0, name=None):
    return Tenant(name or f"p{level}", priority=level, buckets=(Bucket(rate, burst),))


class Node:
    """A queue before a store whose calls take `latency`. Tenants start out known, and unspent."""

    def __init__(self, *tenants, slots=1, latency=10 * MS):
        self.queue, self.latency = TicketQueue(slots), latency
        self.now, self.running, self.served, self.dropped = 0.0, [], [], []
        for tenant in (PLAIN, *tenants):
            for _ in range(5):
                self.ask(tenant)
                self.drain()
        self.now += 55
        for _ in range(slots):
            self.ask(PLAIN)
        self.served.clear()

    def on_turn(self, ticket):
        if ticket.state is State.GRANTED:
            self.running.append(ticket)
            self.served.append(ticket)
        else:
            self.dropped.append(ticket)

    def ask(self, tenant, budget=math.inf, hard=False, kind=Kind.READ, work=None):
        return ask(
            self.queue, self.now, self.on_turn, budget, hard, kind=kind, tenant=tenant, work=work
        )

    def finish(self):
        ticket = self.running.pop(0)
        self.now = max(self.now, ticket.granted_at + self.latency)
        self.queue.release(ticket, self.now, Outcome.ANSWERED)

    def drain(self):
        while self.running:
            self.finish()
        return self.served


def test_work_must_fit_every_bucket():
    buckets = Buckets([Bucket(0.5, 1), Bucket(0.1, 2)])
    buckets.add(1, 0)
    assert [buckets.room(now) for now in (0, 1, 2)] == pytest.approx([0, 0.5, 1], abs=1e-6)
    buckets.add(1, 2)
    assert buckets.room(4) == pytest.approx(0.4)
    buckets.add(-100, 4)
    assert buckets.room(4) == pytest.approx(1)
    buckets.add(100, 4)
    buckets.limit_debt()
    assert buckets.room(4 + MAX_DEBT_SECONDS - 0.1) < 0 < buckets.room(4 + MAX_DEBT_SECONDS + 0.1)


def test_priority_goes_before_any_deadline_and_equals_keep_their_order():
    high, low, equal = planned(0), planned(7), planned(7, name="equal")
    node = Node(high, low, equal)
    urgent, write = node.ask(PLAIN, 0.5), node.ask(low, kind=Kind.WRITE)
    second, third, first = node.ask(equal, 9), node.ask(low, 1), node.ask(high)
    assert node.drain() == [first, write, second, third, urgent]


@pytest.mark.parametrize("slots", [1, 4])
def test_beyond_its_buckets_a_tenant_is_ordinary(slots):
    high, low = planned(0, burst=25 * MS / slots), planned(1)
    node = Node(high, low, slots=slots)
    within = [node.ask(high), node.ask(high)]
    patient, urgent, other = node.ask(high, 9), node.ask(high, 5), node.ask(low)
    assert node.drain() == [*within, other, urgent, patient]


def test_a_ticket_gains_priority_once_there_is_room():
    high, low = planned(0, rate=0.25, burst=10 * MS), planned(1)
    node = Node(high, low)
    _, beyond = node.ask(high), node.ask(high)
    for _ in range(20):
        node.ask(low)
    assert node.drain().index(beyond) in (3, 4)


def test_calls_far_larger_than_their_estimate_gain_nothing():
    high, low = planned(0, burst=100 * MS), planned(1, burst=10)
    node = Node(high, low, latency=MS)
    large = [node.ask(high, kind=Kind.WRITE) for _ in range(90)]
    other = node.ask(low)
    node.finish()
    node.latency = 30 * MS
    served = node.drain()
    assert served.index(other) in (3, 4)
    assert [ticket for ticket in served if ticket is not other] == large


def test_calls_smaller_than_their_estimate_are_refunded():
    tenant = planned(burst=25 * MS)
    node = Node(tenant)
    node.latency = MS
    for _ in range(10):
        node.ask(tenant)
        node.drain()
    assert [ticket.at_priority for ticket in node.served] == [True] * 10


@pytest.mark.parametrize("outcome", [Outcome.IGNORED, Outcome.WITHDRAWN])
def test_a_ticket_given_back_costs_nothing(outcome):
    tenant = planned(burst=15 * MS)
    node = Node(tenant)
    for _ in range(5):
        node.queue.release(node.ask(tenant), node.now, outcome)
    other, kept = node.ask(PLAIN, 1), node.ask(tenant)
    assert node.drain() == [kept, other]


def test_a_read_within_the_buckets_is_judged_as_if_alone():
    high, low = planned(0), planned(1)
    node = Node(high, low)
    for _ in range(50):
        node.ask(high), node.ask(PLAIN)
    with pytest.raises(Rejected, match="store too slow"):
        node.ask(low, 5 * MS, hard=True)
    first, _ = node.ask(low, 25 * MS, hard=True), node.ask(low, 25 * MS, hard=True)
    with pytest.raises(Rejected, match="would be late"):
        node.ask(low, 25 * MS, hard=True)
    node.queue.share(first, node.now, due(node.now, 15 * MS))
    assert first in node.drain()


def test_an_ordinary_read_counts_the_priority_work_ahead_of_it():
    tenant = planned()
    node = Node(tenant)
    accepted = node.ask(PLAIN, 100 * MS, hard=True)
    for _ in range(20):
        node.ask(tenant)
    with pytest.raises(Rejected, match="would be late"):
        node.ask(PLAIN, 100 * MS, hard=True)
    later = node.ask(PLAIN, 400 * MS, hard=True)
    assert (node.drain()[-1], node.dropped) == (later, [accepted])


def test_a_background_fill_never_goes_first_until_a_reader_joins_it():
    tenant = planned(burst=10)
    node = Node(tenant)
    spare, joined = (
        node.queue.request_fill(node.now, Request(tenant=tenant), node.on_turn, 1) for _ in range(2)
    )
    for _ in range(100):
        node.ask(PLAIN)
    node.queue.share(joined, node.now, due(node.now, 10))
    reads = [node.ask(tenant) for _ in range(200)]
    assert node.drain()[: len(reads) + 1] == [joined, *reads]
    assert spare in node.served


def test_the_wait_at_priority_is_bounded_too(monkeypatch):
    monkeypatch.setattr(priority, "MAX_WAITING", 3)
    tenant = planned()
    node = Node(tenant)
    assert [node.ask(tenant).at_priority for _ in range(5)] == [True] * 3 + [False] * 2


@pytest.mark.parametrize("seed", range(20))
def test_no_wait_exceeds_the_worst_case_bound_whatever_others_send(seed):
    """Tenants 1 and 3 keep to their buckets. The rest flood, and 2 has no priority."""
    rng, largest = Random(seed), 4 * MS
    limits = [Bucket(rng.uniform(0.05, 0.3), rng.uniform(5, 40) * MS) for _ in range(4)]
    tenants = [planned(level, *limit) for level, limit in enumerate(limits)]
    tenants[2] = PLAIN
    arrivals = []
    for level, (rate, burst) in enumerate(limits):
        now = used = 0.0
        while now < 2:
            gap = rng.choices([0, 3 * MS, 0.2], [20, 20, level % 2])[0]
            work = rng.uniform(0.1, 1) * largest
            if level % 2:
                gap = max(gap, (used + work - burst) / rate)
            now, used = now + gap, max(used - rate * gap, 0) + work
            arrivals.append((now, len(arrivals), level, work))

    queue, waits = TicketQueue(1), {tenant.name: [] for tenant in tenants}
    events, order = sorted(arrivals), itertools.count(len(arrivals))

    def on_turn(ticket):
        heapq.heappush(events, (ticket.granted_at + ticket.work, next(order), ticket, None))

    while events:
        now, _, what, work = heapq.heappop(events)
        if work:
            ask(queue, now, on_turn, tenant=tenants[what], work=work)
        else:
            queue.release(what, now, Outcome.ANSWERED)
            waits[what.tenant].append(now - what.admitted_at)

    assert sum(map(len, waits.values())) == len(arrivals)
    for level, above in ((1, limits[:1]), (3, limits[:2])):
        bursts = sum(limit.burst for limit in (*above, limits[level]))
        bound = (bursts + largest) / (1 - sum(limit.rate for limit in above))
        assert bound / 4 < max(waits[f"p{level}"]) <= bound


@pytest.mark.parametrize("seed", range(10))
def test_every_accepted_ticket_is_granted_or_dropped_once_whatever_happens(seed):
    rng = Random(seed)
    tenants = [PLAIN, planned(0, 0.2, 15 * MS), planned(1, 0.3, 40 * MS)]
    node, accepted = Node(*tenants, slots=2), {}
    for _ in range(1500):
        budget = rng.choice([30 * MS, 0.3, math.inf])
        hard = budget < math.inf and rng.random() < 0.7
        waiting = [ticket for ticket in accepted if ticket.state is State.WAITING]
        try:
            match rng.choices(["ask", "finish", "share", "cancel"], [6, 5, 1, 1])[0]:
                case "ask":
                    accepted[node.ask(rng.choice(tenants), budget, hard)] = None
                case "finish" if node.running:
                    node.latency = rng.expovariate(100)
                    node.finish()
                case "share" if waiting:
                    node.queue.share(rng.choice(waiting), node.now, due(node.now, budget, hard))
                case "cancel" if waiting:
                    node.queue.release(ticket := rng.choice(waiting), node.now)
                    del accepted[ticket]
        except Rejected:
            pass
    assert sorted(map(id, node.drain() + node.dropped)) == sorted(map(id, accepted))
    assert all(ticket.hard for ticket in node.dropped)
    assert node.queue.is_empty
    assert not any(each.waiting for each in node.queue.tenants.values())


@pytest.mark.parametrize("concurrency", [4, None])
def test_a_flood_at_higher_priority_takes_only_its_buckets_and_what_is_left(concurrency):
    quiet = Load(250, lambda _: 0.25, priority=1, buckets=(Bucket(0.7, 0.15),))
    flood = Load(1000, priority=0, buckets=(Bucket(0.2, 0.03),))
    run(quiet, flood, seconds=8, warm_up=3, concurrency=concurrency)
    assert quiet.share("on time") == 1
    assert (quiet.ends["on time"] + flood.ends["on time"]) / 8 > 0.9 * 475


@pytest.mark.parametrize("concurrency", [4, None])
def test_ordinary_reads_are_admitted_to_what_priority_leaves(concurrency):
    first, rest = Load(300, lambda _: 1, priority=0, buckets=(Bucket(0.95, 0.3),)), Load(400)
    run(first, rest, seconds=12, concurrency=concurrency)
    assert rest.ends["late"] < 0.03 * rest.ends["on time"]
    assert rest.ends["on time"] / 12 > 0.85 * (475 - 300)
