"""What a data folder lies on: a disk with a profile, or an emulated device."""

import contextlib
import heapq
import math
import re
import shutil
from pathlib import Path
from random import Random

from microfuge.core.errors import SettingsError, StoreError
from microfuge.core.profile import DEFAULT_PROFILE, LARGE_IO_BYTES, Profile
from microfuge.core.profile_file import MAX_DEPTH, load_profile
from microfuge.core.units import parse_duration
from microfuge.dataserver.storage.folder import PROFILE

RESERVE_BYTES = 256 << 20
"""Kept free for compactions and deletes, or a twentieth of a smaller disk."""
LEAST_RESERVE_BYTES = 64 << 20
"""But room for LevelDB's largest compaction, unless that is more than a third of the disk."""
LEAST_COMPACTION_BYTES = 2 << 20
FLUSH_BYTES = 4 << 20
"""What LevelDB may write from memory before it compacts."""
PROFILE_SLOTS = 4
MODEL_FLOOR = 0.95
TIMER_SLACK_SECONDS = 0.004

_MODEL = re.compile(r"([0-9]{1,3})x([0-9.]+\s*[^\W\d]*)")


class DiskFull(StoreError):
    """A put was refused, to keep the reserve free."""


class DeviceTiming:
    """An emulated device's timing: first come, first served, at half to 1.5 times the mean.

    An IO starts when the one before it was due to end, so a late timer wastes no capacity.
    """

    def __init__(self, count: int, capacity: float) -> None:
        self._free_at = [0.0] * count
        self._seconds_per_vop = count / capacity
        self._booked_seconds = 0.0
        self._random = Random(0)

    def book(self, vops: float, now: float) -> float:
        """Return when an IO that arrives now will end."""
        seconds = vops * self._seconds_per_vop * (0.5 + self._random.random())
        ends_at = max(now, self._free_at[0]) + seconds
        heapq.heapreplace(self._free_at, ends_at)
        self._booked_seconds += seconds
        return ends_at

    def busy_seconds(self, now: float) -> float:
        """Of the average slot, so far."""
        ahead = sum(max(free_at - now, 0) for free_at in self._free_at)
        return (self._booked_seconds - ahead) / len(self._free_at)


class Device:
    def __init__(self, folder: Path, description: str, profile: Profile, slots: int = 0) -> None:
        self.folder = folder
        self.description = description
        self.profile = profile
        self.slots = DeviceTiming(slots, profile.capacity) if slots else None
        self.full = False
        self.room_bytes = 0
        """What may be written before it is full. Negative once it is."""
        self._free_bytes = self._unchecked_bytes = 0

    def check_space(self) -> None:
        with contextlib.suppress(OSError):
            disk = shutil.disk_usage(self.folder)
            least = min(LEAST_RESERVE_BYTES, disk.total // 3)
            self.room_bytes = disk.free - min(RESERVE_BYTES, max(disk.total // 20, least))
            self.full, self._free_bytes, self._unchecked_bytes = self.room_bytes < 0, disk.free, 0

    def has_room_for(self, size_bytes: int) -> bool:
        """Count a put. A burst could fill a small disk between two periodic checks."""
        self._unchecked_bytes += size_bytes
        if not self.full and self._unchecked_bytes > self.room_bytes / 4:
            self.check_space()
        return not self.full

    @property
    def can_compact(self) -> bool:
        """One that runs out of room would stop deletes too."""
        return self._free_bytes > FLUSH_BYTES

    def compaction_bytes(self) -> int:
        """How much may safely be rewritten in one step."""
        self.check_space()
        return max(min(self._free_bytes, RESERVE_BYTES) // 4, LEAST_COMPACTION_BYTES)


def choose_device(folder: Path, spec: str | None) -> Device:
    """`spec` is a profile's path, model:SLOTSxTIME, or model: and a profile's path."""
    if spec is None and not (folder / PROFILE).exists():
        how = f"a disk with the default profile, a SATA SSD's (run microfuge calibrate {folder})"
        return Device(folder, how, DEFAULT_PROFILE)
    if spec is None or not spec.startswith("model:"):
        path = Path(spec) if spec else folder / PROFILE
        return Device(folder, f"a disk with the profile {path}", load_profile(path))
    model = spec.removeprefix("model:")
    if match := _MODEL.fullmatch(model):
        slots = int(match[1])
        return Device(folder, f"an emulated device, {model}", _uniform(slots, match[2]), slots)
    if not Path(model).is_file():
        raise SettingsError(f"{spec} is neither like model:4x4ms nor model: and a profile's path")
    return Device(folder, f"an emulated device, {model}", load_profile(Path(model)), PROFILE_SLOTS)


def _uniform(slots: int, mean: str) -> Profile:
    """Every IO takes the same time, up to the size of a large one."""
    try:
        seconds = parse_duration(mean)
    except ValueError as error:
        raise SettingsError(f"the device's mean time: {error}") from None
    if not (1 <= slots <= MAX_DEPTH // 2 and 1e-6 <= seconds <= 1):
        raise SettingsError(f"a model has 1 to {MAX_DEPTH // 2} slots, and takes 1us to 1s")
    rates = {LARGE_IO_BYTES: (capacity := slots / seconds)}
    depth = min(2 * slots + math.ceil(capacity * TIMER_SLACK_SECONDS), MAX_DEPTH)
    return Profile(rates, rates, capacity * MODEL_FLOOR, depth)
