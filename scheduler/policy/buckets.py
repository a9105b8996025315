"""Several leaky token buckets on one stream of work (Zhu, 3.2.1).

Work goes into every bucket, and each drains at its own rate. While all have room, the work of any
`t` seconds is at most `burst + rate * t` of each, which is what a plan's bounds rest on.
"""

from collections.abc import Sequence

from microfuge.core.tenants import Bucket

ROUNDING = 1e-9  # a trace fills its own buckets exactly to the brim
MAX_DEBT_SECONDS = 5.0  # a stalled store must not cost a tenant its priority for minutes


class Buckets:
    def __init__(self, limits: Sequence[Bucket]) -> None:
        self._rates = [rate for rate, _ in limits]
        self._bursts = [burst + ROUNDING for _, burst in limits]
        self._rooms = self._bursts
        self._filled_at = 0.0

    def room(self, now: float) -> float:
        """Return the work that all can still take. It is below 0 while one is in debt."""
        if (elapsed := now - self._filled_at) > 0:
            self._filled_at = now
            self._rooms = [
                min(room + rate * elapsed, burst)
                for room, rate, burst in zip(self._rooms, self._rates, self._bursts, strict=True)
            ]
        return min(self._rooms)

    def add(self, work: float, now: float) -> None:
        """Charge work, with room for it or not. Less than 0 is a refund."""
        self.room(now)
        pairs = zip(self._rooms, self._bursts, strict=True)
        self._rooms = [min(room - work, burst) for room, burst in pairs]

    def limit_debt(self) -> None:
        pairs = zip(self._rooms, self._rates, strict=True)
        self._rooms = [max(room, -rate * MAX_DEBT_SECONDS) for room, rate in pairs]
