"""Replays one planned server's traces through the production ticket queue, under a virtual clock.

A gateway asks for a ticket as a request arrives, so the queue sees the trace's own times. A call
takes its work times the store's slots. The request then crosses each link, which serves packets
by the planned priorities and limits nobody's rate.
"""

import heapq
import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from microfuge.core.deadlines import Deadline
from microfuge.core.tenants import Tenant
from microfuge.scheduler.planning.model import Arrangement
from microfuge.scheduler.planning.trace import Floats, Trace
from microfuge.scheduler.planning.work import Server, Stage
from microfuge.scheduler.policy.queue import Request, TicketQueue
from microfuge.scheduler.policy.ticket import Kind, Outcome, Ticket


class Replayed(NamedTuple):
    latencies: Floats
    beyond_buckets: int
    """Requests that were served without their priority."""


def replay(
    arrangement: Arrangement, traces: Mapping[str, Trace], server: Server, *, told: bool = True
) -> dict[str, Replayed]:
    """Unless it is `told` each call's work, the queue estimates that, as it does live."""
    own = [traces[tenant.name] for tenant in arrangement.tenants]
    works = [server.work(trace) for trace in own]
    owners = np.repeat(np.arange(len(own)), [len(trace.times) for trace in own])
    arrived = np.concatenate([trace.times for trace in own])
    work = {stage: np.concatenate([each[stage] for each in works]) for stage in works[0]}
    writes = np.concatenate([trace.writes for trace in own])

    store = _Store(arrangement, server.concurrency, len(arrived), told)
    order = np.argsort(arrived, kind="stable")
    columns = (each[order].tolist() for each in (arrived, owners, writes, work[Stage.STORAGE]))
    for request in zip(order.tolist(), *columns, strict=True):
        store.arrive(*request)
    store.run_until(math.inf)

    done = store.done
    for stage in work:
        if stage is not Stage.STORAGE:
            priorities = np.array([terms.priorities[stage] for terms in arrangement.terms])
            done = cross_link(done, work[stage], priorities[owners].tolist())
    return {
        tenant.name: Replayed((done - arrived)[owners == number], store.beyond_buckets[number])
        for number, tenant in enumerate(arrangement.tenants)
    }


class _Store:
    def __init__(self, arrangement: Arrangement, slots: int, requests: int, told: bool) -> None:
        self.done = np.full(requests, math.inf)
        self.beyond_buckets = [0] * len(arrangement.tenants)
        self._queue = TicketQueue(slots)
        self._slots, self._told = slots, told
        self._calls: list[tuple[float, int, Ticket]] = []
        self._goals = [tenant.goal for tenant in arrangement.tenants]
        self._tenants = [
            Tenant(each.name, 1.0, own.priorities[Stage.STORAGE], tuple(own.limits[Stage.STORAGE]))
            for each, own in zip(arrangement.tenants, arrangement.terms, strict=True)
        ]

    def arrive(self, request: int, now: float, owner: int, write: bool, work: float) -> None:
        """Best effort, so that a late request counts as late and is not rejected."""
        self.run_until(now)
        kind, goal = Kind.WRITE if write else Kind.READ, self._goals[owner]
        self._queue.request(
            now,
            Request(kind, self._tenants[owner], work=work if self._told else None),
            partial(self._start, request, owner, work),
            Deadline(goal, now + goal),
        )

    def run_until(self, now: float) -> None:
        while self._calls and self._calls[0][0] <= now:
            ended_at, request, ticket = heapq.heappop(self._calls)
            self.done[request] = ended_at
            self._queue.release(ticket, ended_at, Outcome.ANSWERED)

    def _start(self, request: int, owner: int, work: float, ticket: Ticket) -> None:
        self.beyond_buckets[owner] += not ticket.at_priority
        heapq.heappush(self._calls, (ticket.granted_at + work * self._slots, request, ticket))


def cross_link(arrived: Floats, work: Floats, priorities: Sequence[int]) -> Floats:
    """Return when each request has crossed. A higher priority cuts in between packets."""
    done, left = np.empty_like(arrived), work.tolist()
    waiting: list[tuple[int, float, int]] = []
    order = np.argsort(arrived, kind="stable")
    now = 0.0
    arrivals = zip(arrived[order].tolist(), order.tolist(), strict=True)
    for at, request in itertools.chain(arrivals, [(math.inf, 0)]):
        while waiting and now + left[waiting[0][2]] <= at:
            first = heapq.heappop(waiting)[2]
            done[first] = now = now + left[first]
        if waiting:
            left[waiting[0][2]] -= at - now
        now = at
        heapq.heappush(waiting, (priorities[request], at, request))
    return done
