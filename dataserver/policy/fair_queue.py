"""Deficit round robin, with reserved rates served first.

Each round gives a flow a quantum in proportion to its weight, and the flow is served until that is
spent. What it overspends, or is charged or refunded later, carries over.

We depart from Pisces in two ways, which keep weights of 100:10:1 exact. The heaviest flow's
quantum is small, and a light one saves up over many rounds, so that no turn is longer than a
client's window. A heap skips the rounds in which a flow could not pay. And a flow that runs empty
keeps a bounded credit, since its next requests may only be on their way.

Libra folds reservations into the quanta, which shares the spare capacity by reservation. Here a
flow that is behind its reserved rate goes first, and only the rest of its service is paid from its
quanta, so that the spare is shared by weight.
"""

import heapq
import itertools
import math
from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeVar

CREDIT_ROUNDS = 32
CATCH_UP_SECONDS = 0.25
"""How much of its reservation a flow may save up while it has no work."""
ARREARS_SECONDS = 1.0
"""How much stays owed to one that has work and is kept waiting, as it is by a large compaction."""
LEAST_WEIGHT = 1e-9

T = TypeVar("T")


class Share(NamedTuple):
    weight: float
    reserved: float = 0.0
    """Cost a second."""


class Flow(Generic[T]):
    __slots__ = ("due", "due_turn", "owner", "quantum", "ready", "reserved", "spent", "turn")

    def __init__(self, owner: T) -> None:
        self.owner = owner
        self.ready = False
        """Whether it has work. `wake` sets it, and the owner clears it."""
        self.quantum = 1.0
        self.spent = 0.0
        """In rounds: its deficit lasts until the end of the round that this falls in."""
        self.reserved = 0.0
        self.due = -math.inf
        """When its reservation will have paid for what it has had."""
        self.turn: _Turn[T] | None = None
        self.due_turn: _Turn[T] | None = None


_Turn = tuple[float, int, Flow[T]]


class FairQueue(Generic[T]):
    def __init__(self, quantum: float, credit_rounds: int = CREDIT_ROUNDS) -> None:
        self.on_reservation = False
        """Whether a reservation pays for the flow that `next` last returned."""
        self._quantum = quantum
        self._credit_rounds = credit_rounds
        self._round = 0.0
        self._by_round: list[_Turn[T]] = []
        self._by_due: list[_Turn[T]] = []
        self._order = itertools.count()

    def set_shares(self, shares: Mapping[Flow[T], Share], now: float) -> None:
        """Give every flow its share. Rounds restart from 0, so that they keep their precision."""
        heaviest = max(share.weight for share in shares.values())
        self._by_round, self._by_due = [], []
        for flow, share in shares.items():
            quantum = self._quantum * max(share.weight / heaviest, LEAST_WEIGHT)
            flow.spent -= self._round
            if flow.spent > 1:  # A debt is so much cost, whatever the weight that repays it.
                flow.spent = 1 + (flow.spent - 1) * flow.quantum / quantum
            if flow.due > now and share.reserved:
                flow.due = now + (flow.due - now) * flow.reserved / share.reserved
            flow.quantum, flow.reserved = quantum, share.reserved
            flow.turn = flow.due_turn = None
        self._round = 0.0
        for flow in shares:
            if flow.ready:
                self._enter(flow, now - ARREARS_SECONDS)

    def wake(self, flow: Flow[T], now: float) -> None:
        if not flow.ready:
            flow.ready = True
            self._enter(flow, now - CATCH_UP_SECONDS)

    def next(self, now: float) -> Flow[T] | None:
        """Return the flow to serve. It stays next until it is charged or no longer ready."""
        heap = self._by_due
        while heap and heap[0][0] <= now:
            due, _, flow = turn = heap[0]
            if turn is flow.due_turn and flow.ready and due == flow.due:
                self.on_reservation = True
                return flow
            heapq.heappop(heap)
            if turn is flow.due_turn:
                flow.due_turn = None
                if flow.ready:
                    self._enter_due(flow)
        self.on_reservation = False
        heap = self._by_round
        while heap:
            number, _, flow = turn = heap[0]
            if turn is flow.turn and flow.ready and flow.spent < number + 1:
                if number > self._round:
                    self._round = number
                return flow
            heapq.heappop(heap)
            if turn is flow.turn:
                flow.turn = None
                if flow.ready:
                    self._enter_round(flow)
        return None

    def allowance(self, flow: Flow[T], now: float) -> float:
        """What the flow that `next` just returned may spend in this turn."""
        if self.on_reservation:
            return min((now - flow.due) * flow.reserved, self._quantum)
        return (1 - flow.spent % 1) * flow.quantum

    def charge(self, flow: Flow[T], cost: float, on_reservation: bool) -> None:
        """A negative cost is a refund, which may bring the flow's turn forward."""
        if on_reservation and flow.reserved:
            flow.due += cost / flow.reserved
            if flow.due_turn is not None and flow.due < flow.due_turn[0]:
                self._enter_due(flow)
        else:
            flow.spent += cost / flow.quantum
            if flow.turn is not None and flow.spent < flow.turn[0]:
                self._enter_round(flow)

    def _enter(self, flow: Flow[T], earliest_due: float) -> None:
        flow.spent = max(flow.spent, self._round - self._credit_rounds)
        if flow.turn is None:
            self._enter_round(flow)
        if flow.reserved:
            flow.due = max(flow.due, earliest_due)
            if flow.due_turn is None:
                self._enter_due(flow)

    def _enter_round(self, flow: Flow[T]) -> None:
        flow.turn = (flow.spent // 1, next(self._order), flow)
        heapq.heappush(self._by_round, flow.turn)

    def _enter_due(self, flow: Flow[T]) -> None:
        flow.due_turn = (flow.due, next(self._order), flow)
        heapq.heappush(self._by_due, flow.due_turn)
