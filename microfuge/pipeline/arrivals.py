"""What the pipeline can tell about each request that asks for a ticket."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from microfuge.scheduler.policy.ticket import Kind


@dataclass(slots=True)
class Arrival:
    kind: Kind
    size: int = 0
    """The value's bytes. A read has none until it is answered."""
    at: float = field(default_factory=time.monotonic)
    service: float | None = None
    """How long its call took, answered or not. None if it never reached the store."""


Observer = Callable[[Arrival], None]
"""Called once for each, when it has ended."""
