import enum
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass


class Kind(enum.IntEnum):
    """Reads and writes take different times, so each has its own latency model."""

    READ = 0
    WRITE = 1


class State(enum.Enum):
    SPARE = enum.auto()
    """Waiting for store time that nobody else needs."""
    WAITING = enum.auto()
    GRANTED = enum.auto()
    ENDED = enum.auto()


class Outcome(enum.Enum):
    ANSWERED = enum.auto()
    TIMED_OUT = enum.auto()
    IGNORED = enum.auto()
    """Cancelled, or failed in a way that says nothing about the store's speed."""
    WITHDRAWN = enum.auto()
    """Never used, because another node's ticket was better."""


@dataclass(slots=True, eq=False)
class Ticket:
    """The right to make one call to a store node, once granted."""

    kind: Kind
    on_turn: Callable[["Ticket"], None]
    """Called once: when the ticket is granted, or when a spare one is dropped."""
    tenant: str
    due_at: float = math.inf
    hard: bool = False
    state: State = State.WAITING
    overtaken: int = 0
    admitted_at: float = 0.0
    expected: float = 0.0
    """The seconds from then until its call was expected to end."""
    granted_at: float = 0.0
    depth: int = 0
    """The calls in flight when it was granted, itself included."""
    group: Hashable = None
    """Calls in one group take about as long."""
    work: float | None = None
    """The seconds of the whole node that its call takes, where that is known beforehand."""
    at_priority: bool = False
    charged: float = 0.0
    """An estimate, settled when it ends: to the buckets if `at_priority`, or else to the share."""
    latency: float | None = None
    """How long its call took, if that was answered."""
