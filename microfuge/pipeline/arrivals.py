"""What the pipeline can tell about each request that asks for a ticket."""

from collections.abc import Callable
from dataclasses import dataclass

from microfuge.scheduler.policy.ticket import Kind


@dataclass(slots=True)
class Arrival:
    kind: Kind
    size: int
    """The value's bytes. A read has none until it is answered."""
    at: float
    service: float | None
    """How long its call took, answered or not. None if it never reached the store."""


Observer = Callable[[Arrival], None]
"""Called once for each, when it has ended."""
