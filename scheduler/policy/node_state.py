import math
from dataclasses import dataclass

from microfuge.scheduler.policy.concurrency import FixedLimit


@dataclass(slots=True)
class NodeState:
    """What a node's tenants share: its calls in flight, and when things last happened."""

    concurrency: FixedLimit
    in_flight: int = 0
    reserved: int = 0
    """NodeState kept for protected tenants."""
    protected_in_flight: int = 0
    ceiling: float = math.inf
    """The most calls of other tenants that have left room for them inside the store."""
    ceiling_at: float = 0.0
    answered_at: float = 0.0
    progress_at: float = 0.0
    """When a call last ended, or the node stopped being idle."""
    resized_at: float = 0.0
    virtual_time: float = 0.0
    """Store time for each unit of weight, as far as the busiest tenants have got."""
    priority_work: float = 0.0
    """Seconds of the whole node that are waiting ahead of every ordinary ticket."""
    left: float = 1.0
    """The share of the node that calls at priority have lately left for the others."""

    def has_room(self, *, protected: bool) -> bool:
        if protected or self.in_flight == 0:
            return self.in_flight < self.concurrency.limit
        kept = max(self.reserved - self.protected_in_flight, 0)
        return self.in_flight + kept < self.concurrency.allowed and not self.at_ceiling

    @property
    def at_ceiling(self) -> bool:
        return self.in_flight - self.protected_in_flight + 1 > self.ceiling
