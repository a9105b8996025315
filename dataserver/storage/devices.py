"""What a data folder lies on: a disk with a profile, or an emulated device."""

import contextlib
import math
import re
import shutil
from pathlib import Path

from microfuge.core.errors import SettingsError, StoreError
from microfuge.core.profile import DEFAULT_PROFILE, LARGE_IO_BYTES, Profile
from microfuge.core.profile_file import MAX_DEPTH, load_profile
from microfuge.core.units import parse_duration
from microfuge.dataserver.storage.emulation.emulator import Emulator
from microfuge.dataserver.storage.emulation.models import SSD, DeviceModel, ProfileModel, parse_ssd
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


class Device:
    """`profile` is what the server believes of it. With a `model`, it is emulated."""

    def __init__(
        self, folder: Path, description: str, profile: Profile, model: DeviceModel | None = None
    ) -> None:
        self.folder = folder
        self.description = description
        self.profile = profile
        self.emulator = Emulator(model) if model else None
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
    """`spec` is a profile's path, model:ssd, model:SLOTSxTIME, or model: and a profile's path."""
    if spec is None:
        return _with_own_profile(folder, None)
    if not spec.startswith("model:"):
        path = Path(spec) if spec else folder / PROFILE
        return Device(folder, f"a disk with the profile {path}", load_profile(path))
    model = spec.removeprefix("model:")
    if match := _MODEL.fullmatch(model):
        profile = _uniform(slots := int(match[1]), match[2])
    elif Path(model).is_file():
        profile, slots = load_profile(Path(model)), PROFILE_SLOTS
    elif parse_ssd(spec):
        return _with_own_profile(folder, spec)
    else:
        raise SettingsError(
            f"{spec} is not {SSD}, like model:4x4ms, or model: and a profile's path"
        )
    return Device(folder, f"an emulated device, {model}", profile, ProfileModel(profile, slots))


def _with_own_profile(folder: Path, ssd: str | None) -> Device:
    """A disk or an emulated SSD. The server knows of either only what calibration has found."""
    kind, model = ("an emulated SSD", parse_ssd(ssd)) if ssd else ("a disk", None)
    if (path := folder / PROFILE).exists():
        return Device(folder, f"{kind} with the profile {path}", load_profile(path), model)
    advice = f"run microfuge calibrate {folder}" + (f" --device {ssd}" if ssd else "")
    description = f"{kind} with the default profile, a SATA SSD's ({advice})"
    return Device(folder, description, DEFAULT_PROFILE, model)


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
