"""How long an emulated device takes over an IO."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

from microfuge.core.errors import SettingsError
from microfuge.core.profile import Profile
from microfuge.core.units import number, parse_duration, parse_size

SSD = "model:ssd"
COMMAND_BYTES = 128 << 10
"""Linux splits a larger IO, as it does for many real drives."""


class DeviceModel(Protocol):
    """Each of its channels serves one command at a time."""

    @property
    def channels(self) -> int: ...

    @property
    def interference(self) -> float:
        """The part by which a read takes longer after a write, and a write after a read."""

    @property
    def page_bytes(self) -> int:
        """It moves only whole pages."""

    def commands(self, write: bool, size_bytes: float) -> list[float]:
        """Return the mean seconds of each command that an IO is split into."""


@dataclass(frozen=True)
class SsdModel:
    """A command takes an overhead, and then moves its pages at its channel's part of the bandwidth.

    The defaults are slow enough for one Python process to keep it full.
    """

    page_bytes: ClassVar[int] = 4096

    channels: int = 4
    read_overhead: float = 200e-6
    write_overhead: float = 600e-6
    read_bandwidth: int = 128 << 20
    write_bandwidth: int = 64 << 20
    interference: float = 0.25

    def commands(self, write: bool, size_bytes: float) -> list[float]:
        overhead = self.write_overhead if write else self.read_overhead
        byte_seconds = self.channels / (self.write_bandwidth if write else self.read_bandwidth)
        whole, rest = divmod(in_pages(size_bytes, self.page_bytes), COMMAND_BYTES)
        seconds = [overhead + COMMAND_BYTES * byte_seconds] * whole
        return seconds if whole and not rest else [*seconds, overhead + rest * byte_seconds]


@dataclass(frozen=True)
class ProfileModel:
    """Takes exactly what a profile says, so it can show nothing about that profile's prices."""

    interference: ClassVar[float] = 0.0
    page_bytes: ClassVar[int] = 1

    profile: Profile
    channels: int

    def commands(self, write: bool, size_bytes: float) -> list[float]:
        return [self.profile.vops(write, size_bytes) * self.channels / self.profile.capacity]


def in_pages(size_bytes: float, page_bytes: int) -> int:
    """Round a size up to whole pages."""
    return math.ceil(size_bytes / page_bytes) * page_bytes


def _whole(text: str) -> int:
    if not (text.isascii() and text.isdigit()):
        raise ValueError(f"{text!r} is not a whole number")
    return int(text)


# How each is read, and its limits as a user would write them.
_OPTIONS: dict[str, tuple[Callable[[str], Any], str, str]] = {
    "channels": (_whole, "1", "32"),  # Calibration's depth could fill no more.
    "read_overhead": (parse_duration, "1us", "1s"),
    "write_overhead": (parse_duration, "1us", "1s"),
    "read_bandwidth": (parse_size, "64KB", "64GB"),
    "write_bandwidth": (parse_size, "64KB", "64GB"),
    "interference": (number(0, 10), "0", "10"),
}


def parse_ssd(spec: str) -> SsdModel | None:
    """Read `model:ssd` or `model:ssd,NAME=VALUE,...`. Return None for any other kind of device."""
    kind, *options = (each.strip() for each in spec.split(","))
    if kind != SSD:
        return None
    values = {}
    for option in options:
        name, _, text = (each.strip() for each in option.partition("="))
        if name not in _OPTIONS:
            raise SettingsError(f"{SSD} has no option {name!r}; it has {', '.join(_OPTIONS)}")
        parse, least, most = _OPTIONS[name]
        try:
            values[name] = parse(text)
        except ValueError as error:
            raise SettingsError(f"{SSD}: {name}: {error}") from None
        if not parse(least) <= values[name] <= parse(most):
            raise SettingsError(f"{SSD}: {name} must be from {least} to {most}")
    return SsdModel(**values)
