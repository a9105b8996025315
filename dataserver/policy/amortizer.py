"""Spreads a tenant's flushes and compactions over its writes.

They come in lumps of many megabytes, long after the writes that caused them. Charged as they came,
they would stop the tenant for seconds. So each write pays an estimate, and the difference from
what LevelDB later reports is settled over the writes that follow. The price only drifts: a step
at each lump would outrun the reservations that are computed from it.

The horizon is the bytes of writes over which the price is averaged and a difference is settled. It
starts short, because the first price is a guess that may be out by several times, and grows with
what the tenant has written, because a longer one gives a steadier price.
"""

import math

FIRST_HORIZON, LONGEST_HORIZON = 8, 32
"""In write buffers. LevelDB compacts after every four, and one lump must not set the price."""
GUESS_BUFFERS = 4
"""The first price counts for as much as one compaction."""
DRIFT = 1 / 4
"""The part of the horizon in which the price follows its target. Any slower would overshoot."""


class CompactionAmortizer:
    """Prices one LevelDB's background work by the byte that is put, from a first guess."""

    def __init__(self, vops_per_byte: float, write_buffer_bytes: int) -> None:
        self.owed = 0.0
        """VOPs reported and not yet paid. Negative while writes have paid ahead."""
        self.vops_per_byte = vops_per_byte
        self._buffer_bytes = write_buffer_bytes
        self._written_bytes = 0
        # Both fade as bytes are written.
        self._bytes: float = GUESS_BUFFERS * write_buffer_bytes
        self._vops = self._bytes * vops_per_byte

    def report(self, vops: float) -> None:
        """Take background work that LevelDB has done."""
        self.owed += vops
        self._vops += vops

    def pay(self, size_bytes: int) -> float:
        """Return the VOPs that a write of this size pays."""
        self._written_bytes += size_bytes
        buffers = min(max(self._written_bytes / self._buffer_bytes, FIRST_HORIZON), LONGEST_HORIZON)
        horizon = buffers * self._buffer_bytes
        target = max(self._vops / self._bytes + self.owed / horizon, 0)
        followed = -math.expm1(-size_bytes / (DRIFT * horizon))
        self.vops_per_byte += followed * (target - self.vops_per_byte)
        vops = size_bytes * self.vops_per_byte
        self.owed -= vops
        kept = math.exp(-size_bytes / horizon)
        self._vops *= kept
        self._bytes = self._bytes * kept + size_bytes
        return vops
