"""Reads that are let through to find out whether a slow class has recovered.

A gateway fetches rejected keys in the background, and so keeps timing a class whose reads it
rejects. A cache cannot run a loader. After a slow spell of the database, the class would stay
locked out. So one such read at a time is answered late, in place of being rejected.
"""

PAUSE_SECONDS = 1.0  # of rejections before a probe, and after one that was late
MAX_CLASSES = 4096  # far above what the scheduler tells apart

StoreClass = tuple[str | None, str]


class Probes:
    """One tenant's. It reads no clock."""

    def __init__(self) -> None:
        self._due_at: dict[StoreClass, float] = {}

    def take(self, own: StoreClass, now: float, lease_seconds: float) -> bool:
        """Say whether a read that was found too slow is to be a probe."""
        if len(self._due_at) >= MAX_CLASSES:
            self._due_at.clear()
        if now < self._due_at.setdefault(own, now + PAUSE_SECONDS):
            return False
        self._due_at[own] = now + lease_seconds
        return True

    def ended(self, own: StoreClass, now: float, *, on_time: bool) -> None:
        """After a probe that was on time the next follows at once, until the estimate has moved."""
        self._due_at[own] = now if on_time else now + PAUSE_SECONDS

    def admitted(self, own: StoreClass) -> None:
        """The class is being timed anyway."""
        self._due_at.pop(own, None)
