"""How long the store took over a call, without the time that its reply waited for our own loop.

    store's time = its class's usual time, kept between (measured - lost) and measured

After a long turn of the event loop, all that is known is that the reply came somewhere within it.
To take the end would blame the store. To take the start would make a slow store seem quick.
"""

import time
from collections.abc import Callable

USUAL_SAMPLES = 16
MAX_CLASSES = 512
LEAST_SECONDS = 0.0001  # a round trip over loopback, for a class of which nothing is known


class StoreTimer:
    """`lost_seconds(now)` says how long a reply that is handled now may have waited."""

    def __init__(self, lost_seconds: Callable[[float], float] = lambda now: 0.0) -> None:
        self._lost_seconds = lost_seconds
        self._usual: dict[str, float] = {}

    def seconds(self, class_name: str, asked_at: float) -> float:
        """Return the store's time for a call that has just ended."""
        now = time.monotonic()
        seconds, usual = now - asked_at, self._usual.get(class_name)
        if lost := self._lost_seconds(now):
            seconds = min(max(usual or LEAST_SECONDS, seconds - lost), seconds)
        if usual is None:
            if len(self._usual) >= MAX_CLASSES:
                self._usual.clear()
            usual = seconds
        self._usual[class_name] = usual + (seconds - usual) / USUAL_SAMPLES
        return seconds
