"""Tenants on one node, under a seeded virtual clock."""

import heapq
import itertools
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from random import Random

from microfuge import Rejected
from microfuge.bench.simulator.store import ModelStore
from microfuge.core.tenants import Tenant
from microfuge.scheduler.policy.queue import TicketQueue
from microfuge.scheduler.policy.ticket import Kind, Outcome, State


def mixed(rng):
    return rng.uniform(*rng.choices([(0.01, 0.03), (0.03, 0.1), (0.1, 1)], [2, 3, 5])[0])


@dataclass
class Load:
    rate: float
    budget: object = mixed
    weight: float = 1
    hard: bool = True
    mean: float = 0.008
    priority: int | None = None
    buckets: tuple = ()
    ends: Counter = field(default_factory=Counter)
    store_time: float = 0.0

    def share(self, ending):
        return self.ends[ending] / self.ends.total()


def run(*loads, slots=4, seconds=20, warm_up=5, concurrency=None, seed=0):
    queue, store = TicketQueue(concurrency), ModelStore(slots, 0, seed=seed)
    events, order = [], itertools.count()

    def at(moment, action):
        heapq.heappush(events, (moment, next(order), action))

    def on_turn(load, ticket):
        if ticket.state is State.GRANTED:
            store.mean = load.mean
            at(store.call(ticket.granted_at), partial(end, load, ticket))

    def end(load, ticket, now):
        queue.release(ticket, now, Outcome.ANSWERED)
        if now > warm_up:
            load.store_time += now - ticket.granted_at
        if ticket.admitted_at > warm_up:
            load.ends["on time" if now <= ticket.due_at else "late"] += 1

    def arrive(load, tenant, rng, now):
        at(now + rng.expovariate(load.rate), partial(arrive, load, tenant, rng))
        budget, turn = load.budget(rng), partial(on_turn, load)
        try:
            queue.request(now, Kind.READ, turn, now + budget, load.hard, tenant)
        except Rejected:
            load.ends["rejected"] += now > warm_up
            queue.request_spare(now, turn, budget, tenant)

    for number, load in enumerate(loads):
        tenant = Tenant(f"t{number}", load.weight, load.priority, load.buckets)
        at(0, partial(arrive, load, tenant, Random(number)))
    while events[0][0] < warm_up + seconds:
        now, _, action = heapq.heappop(events)
        action(now)
    return loads
