"""Spreads a tenant's flushes and compactions over its writes.

They come in lumps of many megabytes, long after the writes that caused them. Charged as they came,
they would stop the tenant for seconds. So each write pays an estimate, and the difference from
what LevelDB later reports is settled over the writes that follow. The price only drifts: a step
at each lump would outrun the reservations that are computed from it.
"""

import math

HORIZON_BUFFERS = 32
"""Several compactions' worth of writes: LevelDB compacts after each four write buffers."""
DRIFT = 1 / 4
"""Of the horizon. Any slower, and the price would overshoot."""


class CompactionAmortizer:
    def __init__(self, vops_per_byte: float, write_buffer_bytes: int) -> None:
        self._horizon_bytes = HORIZON_BUFFERS * write_buffer_bytes
        self.owed = 0.0
        """VOPs reported and not yet paid. Negative while writes have paid ahead."""
        self.vops_per_byte = vops_per_byte
        # Both fade as bytes are written. They start as if a little had been at the given price.
        self._bytes = self._horizon_bytes / 4
        self._vops = self._bytes * vops_per_byte

    def report(self, vops: float) -> None:
        self.owed += vops
        self._vops += vops

    def pay(self, size_bytes: int) -> float:
        """Return the VOPs that a write of this size pays."""
        target = max(self._vops / self._bytes + self.owed / self._horizon_bytes, 0)
        self.vops_per_byte -= (target - self.vops_per_byte) * math.expm1(
            -size_bytes / (DRIFT * self._horizon_bytes)
        )
        vops = size_bytes * self.vops_per_byte
        self.owed -= vops
        kept = math.exp(-size_bytes / self._horizon_bytes)
        self._vops *= kept
        self._bytes = self._bytes * kept + size_bytes
        return vops
