import math
import random

import pytest

from microfuge import Rejected
from microfuge.scheduler.policy import tenant_queue as flow_module
from microfuge.scheduler.policy.queue import GRANTS_PER_SPARE, TicketQueue
from microfuge.scheduler.policy.tenant_queue import OVERTAKES_PER_SLOT
from microfuge.scheduler.policy.ticket import Kind, Outcome, State

MS = 0.001


class Node:
    """A queue before a store whose calls end when the test says."""

    def __init__(self, slots=1, latency=10 * MS):
        self.queue, self.latency = TicketQueue(slots), latency
        self.now, self.running, self.served = 0.0, [], []
        for _ in range(5):
            self.read()
            self.finish()
        self.served.clear()

    def on_turn(self, ticket):
        if ticket.state is State.GRANTED:
            self.running.append(ticket)
            self.served.append(ticket)

    def read(self, budget=math.inf, hard=False, kind=Kind.READ):
        return self.queue.request(self.now, kind, self.on_turn, self.now + budget, hard)

    def spare(self, budget):
        return self.queue.request_spare(self.now, self.on_turn, budget)

    def finish(self, outcome=Outcome.ANSWERED):
        ticket = self.running.pop(0)
        self.now = max(self.now, ticket.granted_at + self.latency)
        self.queue.release(ticket, self.now, outcome)

    def drain(self):
        while self.running:
            self.finish()
        return self.served


def test_the_earliest_deadline_goes_first_and_ties_keep_their_order():
    node = Node()
    first, write, none = node.read(), node.read(kind=Kind.WRITE), node.read()
    late, tie, soon = node.read(2, hard=True), node.read(2), node.read(1)
    assert node.drain() == [first, soon, late, tie, write, none]


@pytest.mark.parametrize("budget", [math.inf, 1000])
def test_a_ticket_is_overtaken_only_so_often(budget):
    node = Node()
    node.read()
    patient = node.read(budget)
    while patient.state is State.WAITING:
        node.read(1)
        node.finish()
    assert node.served.index(patient) == OVERTAKES_PER_SLOT + 1


def test_a_read_that_the_store_cannot_meet_is_rejected_even_when_idle():
    with pytest.raises(Rejected, match="store too slow"):
        Node().read(5 * MS, hard=True)


def test_a_read_that_would_wait_too_long_is_rejected():
    node = Node()
    for _ in range(3):
        node.read(35 * MS, hard=True)
    with pytest.raises(Rejected, match="would be late"):
        node.read(35 * MS, hard=True)
    assert len(node.drain()) == 3


def test_a_read_that_would_make_an_accepted_one_late_is_rejected():
    node = Node()
    node.read()
    node.read(25 * MS, hard=True)
    with pytest.raises(Rejected, match="would be late"):
        node.read(22 * MS, hard=True)


def test_best_effort_is_never_rejected_and_never_makes_another_late():
    node = Node()
    first, promised, urgent = node.read(), node.read(25 * MS, hard=True), node.read(1 * MS)
    assert node.drain() == [first, promised, urgent]


def test_a_burst_that_will_drain_in_time_is_queued():
    node = Node()
    tickets = [node.read(2, hard=True) for _ in range(150)]
    node.drain()
    assert all(ticket.granted_at + node.latency <= ticket.due_at for ticket in tickets)


def test_a_full_queue_refuses_even_best_effort(monkeypatch):
    monkeypatch.setattr(flow_module, "MAX_WAITING", 3)
    node = Node()
    for _ in range(4):
        node.read()
    with pytest.raises(Rejected, match="queue full"):
        node.read()


def test_a_silent_store_stops_admission_before_any_call_times_out():
    node = Node()
    node.read()
    node.now += 1
    with pytest.raises(Rejected):
        node.read(100 * MS, hard=True)


def test_timeouts_are_failures_however_short_and_spare_reads_end_them():
    node = Node()
    for _ in range(8):
        node.read()
        node.finish(Outcome.TIMED_OUT)
    with pytest.raises(Rejected, match="store too slow"):
        node.read(10, hard=True)
    for _ in range(4):
        node.spare(10)
        node.finish()
    assert node.read(10, hard=True).state is State.GRANTED


def test_an_old_estimate_is_forgotten():
    node = Node()
    node.now += 3600
    assert node.read(1 * MS, hard=True).state is State.GRANTED


def test_a_refused_sharer_leaves_the_ticket_as_it_was():
    node = Node()
    first, ahead, shared = node.read(), node.read(1), node.read(2)
    with pytest.raises(Rejected):
        node.queue.share(shared, node.now, node.now + 15 * MS, True)
    assert node.drain() == [first, ahead, shared]


def test_spare_reads_use_an_idle_store_most_urgent_first():
    node = Node()
    first, patient, urgent, waiting = node.read(), node.spare(2), node.spare(1), node.read()
    assert node.drain() == [first, waiting, urgent, patient]


def test_spare_reads_get_a_small_share_of_a_busy_store():
    node = Node()
    node.read()
    spares = [node.spare(budget) for budget in range(1, 100)]
    assert spares[-1].state is State.ENDED  # dropped, as the most patient
    for _ in range(10 * GRANTS_PER_SPARE):
        node.read()
        node.finish()
    assert [ticket for ticket in node.served if ticket in spares] in (spares[:9], spares[:10])


@pytest.mark.parametrize("seed", range(10))
def test_every_accepted_ticket_is_granted_once_within_the_limit(seed):
    rng = random.Random(seed)
    node, accepted, cancelled = Node(slots=3), [], set()
    for _ in range(2000):
        roll, budget = rng.random(), rng.choice([math.inf, rng.uniform(0, 0.3)])
        hard = budget < math.inf and rng.random() < 0.7
        waiting = [ticket for ticket in accepted[-50:] if ticket.state is State.WAITING]
        try:
            if roll < 0.5:
                accepted.append(node.read(budget, hard, rng.choice(list(Kind))))
            elif roll < 0.6 and waiting:
                node.queue.share(rng.choice(waiting), node.now, node.now + budget, hard)
            elif roll < 0.65 and waiting:
                cancelled.add(ticket := rng.choice(waiting))
                node.queue.release(ticket, node.now)
            elif node.running:
                node.finish()
        except Rejected:
            assert hard
        tenant_queue = node.queue.tenant_queues["default"]
        assert tenant_queue.in_flight == len(node.running) <= 3
        assert not tenant_queue.line or tenant_queue.in_flight == 3
    assert sorted(map(id, node.drain())) == sorted(map(id, set(accepted) - cancelled))


def test_sharing_an_overdue_ticket_is_no_way_around_admission():
    node = Node()
    node.read()
    overdue = node.read(100 * MS, hard=True)
    node.now += 1
    with pytest.raises(Rejected):
        node.queue.share(overdue, node.now, node.now + 20 * MS, True)
