import enum
import math
from collections.abc import Callable
from dataclasses import dataclass

from microfuge.scheduler.policy.call_class import CallClass, Kind

__all__ = ["Kind", "Lane", "Outcome", "Page", "State", "Ticket"]


class Lane(enum.IntEnum):
    """What a waiting ticket can ask for, in the order of service."""

    TIMED = 0
    """It has a deadline."""
    UNTIMED = 1
    """A write, or a read with no deadline."""
    DEFERRED = 2
    """A read that was rejected, and whose reader waits all the same."""


class State(enum.Enum):
    BACKGROUND = enum.auto()
    """Nobody waits for it. It gets store time that nobody else needs."""
    WAITING = enum.auto()
    GRANTED = enum.auto()
    ENDED = enum.auto()


class Outcome(enum.Enum):
    ANSWERED = enum.auto()
    TIMED_OUT = enum.auto()
    IGNORED = enum.auto()
    """Never sent, or failed in a way that says nothing about the store's speed."""
    WITHDRAWN = enum.auto()
    """Never used, because another node's ticket was better."""
    ABANDONED = enum.auto()
    """Cancelled in the store, so it would have taken longer than it did."""
    REFUSED = enum.auto()
    """The store said that it has too many calls."""


@dataclass(slots=True, eq=False)
class Page:
    """The reads of one multi-get that share a node and a class. The first is judged for all."""

    calls: int
    admitted: bool = False
    rejection: str | None = None


@dataclass(slots=True, eq=False)
class Ticket:
    """The right to make one call to a store node, once granted."""

    call_class: CallClass
    on_turn: Callable[["Ticket"], None]
    """Called once: when the ticket is granted, or when it is dropped."""
    tenant: str
    work: float | None = None
    """The call's work, where that is known beforehand."""
    state: State = State.WAITING

    due_at: float = math.inf
    """The earliest of its readers' deadlines."""
    useful_until: float = math.inf
    """The latest of them. It is infinite if a reader wants the answer however late."""
    hard: bool = False
    lane: Lane = Lane.TIMED
    place: tuple[float, int] = (0.0, 0)
    """Its order in its queue: when it should start, and a serial number to break ties."""
    admitted_at: float = 0.0
    expected: float = 0.0
    """The seconds from then until its call was expected to end."""

    granted_at: float = 0.0
    work_clock: float = 0.0
    """`NodeState.work_clock` when it was granted."""
    depth: int = 0
    """The calls in flight when it was granted, itself included."""
    blockers: int = 0
    """Those of them that were far costlier."""
    unhindered: bool = False
    """It cannot have waited in the store behind a costlier call."""
    at_priority: bool = False
    reserved: bool = False
    charged: float = 0.0
    """Its estimated work. That is settled when it ends."""
    latency: float | None = None
    """How long its call took, if that was answered."""

    @property
    def kind(self) -> Kind:
        return self.call_class.kind
