"""An emulated device's queue. It reads no clock, so simulations can run it too."""

import heapq
from random import Random


class Channels:
    """Serves commands first come, first served, each in half to 1.5 times its mean.

    A command starts when the one before it was due to end, so a late timer wastes no capacity.
    """

    def __init__(self, count: int, interference: float = 0.0) -> None:
        self.served_seconds = 0.0
        """The whole device's time that has been booked, but for what interference added."""
        self._interference = interference
        self._lost_seconds = 0.0
        # When each is free, and whether it will have just written.
        self._channels = [(0.0, False)] * count
        self._random = Random(0)

    def book(self, write: bool, mean_seconds: float, now: float) -> float:
        """Return when a command that arrives now will end."""
        free_at, wrote = self._channels[0]
        seconds = mean_seconds * (0.5 + self._random.random())
        lost = seconds * self._interference if write != wrote else 0.0
        ends_at = max(now, free_at) + seconds + lost
        heapq.heapreplace(self._channels, (ends_at, write))
        self.served_seconds += seconds / len(self._channels)
        self._lost_seconds += lost / len(self._channels)
        return ends_at

    def busy_seconds(self, now: float) -> float:
        """Of the average channel, so far."""
        ahead = sum(max(free_at - now, 0) for free_at, _ in self._channels)
        return self.served_seconds + self._lost_seconds - ahead / len(self._channels)
