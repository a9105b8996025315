"""Sizes, durations and addresses as people write them. Each parser raises `ValueError`."""

import re
from collections.abc import Callable
from typing import NamedTuple

_QUANTITY = re.compile(r"\s*([0-9]{1,15}(?:\.[0-9]+)?|\.[0-9]+)\s*([^\s0-9.,]*)\s*")
_ADDRESS = re.compile(r"(?:\[([^\]\s]+)\]|([^:\s]+)):([0-9]{1,5})")

_BYTES = {"b": 1} | {
    letter + suffix: 1024**power
    for power, letter in enumerate("kmgt", start=1)
    for suffix in ("", "b", "ib")
}
_SECONDS = {"us": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_NUMBER = r"([0-9]{1,12}(?:\.[0-9]{1,12})?)\s*"
_BITS = {"k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}

MAX_MARGIN = 10


def parse_size(text: object) -> int:
    """Return bytes. KB, MB and GB are powers of 1024, as in memcached."""
    number, unit = _split(text, "a size such as 64MB")
    if unit not in _BYTES:
        raise ValueError(f"{text!r} has an unknown unit; use B, KB, MB, GB or TB")
    return int(number * _BYTES[unit])


def parse_duration(text: object) -> float:
    """Return seconds."""
    number, unit = _split(text, "a duration such as 20ms")
    if unit not in _SECONDS:
        raise ValueError(f"{text!r} has an unknown unit; use us, ms, s, m, h or d")
    return number * _SECONDS[unit]


def parse_link(text: object) -> float:
    """Return bytes a second. A link's prefixes are powers of 1000."""
    match = re.fullmatch(_NUMBER + r"([kmgt])(?:bit(?:/s)?|bps)", str(text).strip(), re.IGNORECASE)
    if match is None or not float(match[1]) or str(text).strip().endswith("Bps"):
        raise ValueError(f'{text!r} is not a speed in bits, such as "1Gbit" or "100Mbit"')
    return float(match[1]) * _BITS[match[2].lower()] / 8


def parse_percentile(text: object) -> float:
    match = re.fullmatch(f"p?{_NUMBER}%?", str(text).strip().lower())
    if match is None or not 50 <= float(match[1]) <= 100:
        raise ValueError(f"{text!r} is not a percentile from 50 to 100, such as 99.9")
    return float(match[1])


def parse_margin(text: object) -> float:
    match = re.fullmatch(_NUMBER + "(%?)", str(text).strip())
    # A bare 10 could be 10% or 1000%.
    if match is None or (not match[2] and float(match[1]) >= 1):
        raise ValueError(f'{text!r} is not a margin such as "10%" or 0.1')
    if (margin := float(match[1]) / (100 if match[2] else 1)) > MAX_MARGIN:
        raise ValueError(f"{text!r} is above {MAX_MARGIN:.0%}")
    return margin


def format_size(size_bytes: int) -> str:
    for unit in ("TB", "GB", "MB", "KB"):
        if size_bytes >= _BYTES[unit.lower()]:
            return f"{size_bytes / _BYTES[unit.lower()]:.4g}{unit}"
    return f"{size_bytes}B"


def number(least: float, most: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        plain = re.fullmatch(r"\+?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?", text)
        if not (plain and least <= float(text) <= most):
            raise ValueError(f"{text[:40]!r} is not a number from {least:g} to {most:g}, as in 0.5")
        return float(text)

    return parse


def format_duration(seconds: float) -> str:
    return f"{seconds:,.5g}s" if seconds >= 1 else f"{seconds * 1000:.4g}ms"


def _split(text: object, example: str) -> tuple[float, str]:
    match = _QUANTITY.fullmatch(str(text))
    if match is None:
        raise ValueError(f"{text!r} is not {example}")
    if not match[2]:
        raise ValueError(f"{text!r} needs a unit: write {example}")
    return float(match[1]), match[2].casefold()


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(text: object) -> Address:
    match = _ADDRESS.fullmatch(str(text).strip())
    if match is None or int(match[3]) > 65535:
        raise ValueError(f"{text!r} is not HOST:PORT, such as 127.0.0.1:11211")
    return Address(match[1] or match[2], int(match[3]))


class Endpoint(NamedTuple):
    """Where a server listens."""

    place: Address | str
    """An address, or the path of a Unix socket."""
    plain: bool = False
    """It has no TLS even where the server does."""


def parse_endpoints(value: object) -> tuple[Endpoint, ...]:
    """Read one or a list of `HOST:PORT`, `notls:HOST:PORT` and `unix:PATH`."""
    texts = value if isinstance(value, list | tuple) else [value]
    if not texts:
        raise ValueError("needs at least one address")
    return tuple(dict.fromkeys(_parse_endpoint(str(text).strip()) for text in texts))


def _parse_endpoint(text: str) -> Endpoint:
    if text.startswith(("unix:", "/")) and (path := text.removeprefix("unix:")):
        if "\0" in path:
            raise ValueError("a path cannot hold a NUL")
        return Endpoint(path, plain=True)
    return Endpoint(parse_address(text.removeprefix("notls:")), text.startswith("notls:"))
