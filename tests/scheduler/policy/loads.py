"""Streams of calls on one node, under a seeded virtual clock."""

import heapq
import itertools
import math
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from random import Random

from microfuge import Rejected
from microfuge.bench.simulator.store import ModelStore
from microfuge.core.deadlines import Deadline
from microfuge.core.tenants import Tenant
from microfuge.scheduler.policy.classifier import ClassName
from microfuge.scheduler.policy.queue import REVIEW_SECONDS, Request, TicketQueue
from microfuge.scheduler.policy.ticket import Kind, Outcome, Page, State


def mixed(rng):
    return rng.uniform(*rng.choices([(0.01, 0.03), (0.03, 0.1), (0.1, 1)], [2, 3, 5])[0])


@dataclass
class Load:
    """Unless it names a `tenant`, it is one of its own."""

    rate: float
    budget: object = mixed
    weight: float = 1
    hard: bool = True
    mean: float = 0.008
    priority: int | None = None
    buckets: tuple = ()
    reserved_gets: float = 0
    tenant: str | None = None
    kind: Kind = Kind.READ
    page: int = 1
    starts: float = 0
    hangs: bool = False
    """Its calls never reach the store, and time out after 5 s."""
    later: tuple = (math.inf, 0)
    """From that moment on, it has that mean."""
    ends: Counter = field(default_factory=Counter)
    latencies: list = field(default_factory=list)
    store_time: float = 0.0
    work: float = 0.0

    def share(self, ending):
        return self.ends[ending] / self.ends.total()


class Simulation:
    def __init__(self, store, concurrency, warm_up, refuses_above):
        self.queue, self.store, self.warm_up = TicketQueue(concurrency), store, warm_up
        self.now, self.in_store, self.refuses_above = 0.0, 0, refuses_above
        self.events, self.order = [], itertools.count()

    def at(self, moment, action):
        heapq.heappush(self.events, (moment, next(self.order), action))

    def run_until(self, end):
        while (now := min(self.events[0][0], self.store.next_event)) < end:
            self.now = now
            if now == self.events[0][0]:
                heapq.heappop(self.events)[2]()
            elif call := self.store.advance():
                self.in_store -= 1
                self.end(*call, Outcome.ANSWERED)

    def review(self):
        self.queue.review(self.now)
        self.at(self.now + REVIEW_SECONDS, self.review)

    def arrive(self, load, request, rng):
        now = self.now
        self.at(now + rng.expovariate(load.rate), partial(self.arrive, load, request, rng))
        budget = load.budget(rng) if callable(load.budget) else load.budget
        deadline = Deadline(budget, now + budget, load.hard and budget < math.inf)
        page, turn = Page(load.page), partial(self.on_turn, load)
        for _ in range(load.page):
            try:
                self.queue.request(now, request, turn, deadline, page if load.page > 1 else None)
            except Rejected:
                load.ends["rejected"] += now > self.warm_up
                self.queue.request_fill(now, request, turn, budget)

    def on_turn(self, load, ticket):
        if ticket.state is not State.GRANTED:
            load.ends["rejected"] += ticket.admitted_at > self.warm_up
        elif load.hangs:
            self.at(self.now + 5, partial(self.end, load, ticket, 0, Outcome.TIMED_OUT))
        elif self.in_store >= self.refuses_above:
            self.at(self.now + 0.001, partial(self.end, load, ticket, 0, Outcome.REFUSED))
        else:
            self.in_store += 1
            mean = load.later[1] if self.now > load.later[0] else load.mean
            self.store.begin(self.now, (load, ticket, mean), mean)

    def end(self, load, ticket, mean, outcome):
        self.queue.release(ticket, self.now, outcome)
        if self.now > self.warm_up:
            load.store_time += self.now - ticket.granted_at
            load.work += mean
        if ticket.admitted_at > self.warm_up:
            ending = "on time" if self.now <= ticket.due_at else "late"
            load.ends[ending if outcome is Outcome.ANSWERED else "failed"] += 1
            load.latencies.append(self.now - ticket.admitted_at)


def run(
    *loads, slots=4, store=None, seconds=20, warm_up=5, concurrency=None, refuses_above=math.inf
):
    store = store or ModelStore(slots, min(load.mean for load in loads))
    simulation = Simulation(store, concurrency, warm_up, refuses_above)
    simulation.review()
    for number, load in enumerate(loads):
        terms = load.weight, load.priority, load.buckets, load.reserved_gets
        request = Request(
            load.kind, Tenant(load.tenant or f"t{number}", *terms), ClassName(f"c{number}")
        )
        simulation.at(load.starts, partial(simulation.arrive, load, request, Random(number)))
    simulation.run_until(warm_up + seconds)
    return loads


def ask(queue, now, on_turn, budget=math.inf, hard=False, page=None, **request):
    return queue.request(now, Request(**request), on_turn, due(now, budget, hard), page)


def due(now, budget, hard=True):
    return Deadline(budget, now + budget, hard)
