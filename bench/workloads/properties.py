"""Java property files, as YCSB reads them. Each value remembers where it came from."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

from microfuge.core.errors import SettingsError

T = TypeVar("T")

_ENTRY = re.compile(r"((?:\\.|[^\s=:\\])+)(?:\s*[=:]|\s)\s*(.*)")
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|.)")
_CONTROLS = {"t": "\t", "n": "\n", "r": "\r", "f": "\f"}


class _Property(NamedTuple):
    text: str
    source: str


class Properties:
    """Later values replace earlier ones."""

    def __init__(self) -> None:
        self._values: dict[str, _Property] = {}
        self.asked: set[str] = set()

    def add_text(self, text: str, file: str) -> None:
        for number, line in _logical_lines(text):
            source = f"{file}, line {number}"
            entry = _ENTRY.fullmatch(line)
            if entry is None:
                raise SettingsError(f"{source}: {line[:40]!r} is not NAME=VALUE")
            self.set(_unescape(entry[1]), _unescape(entry[2]), source)

    def add_override(self, override: str) -> None:
        name, equals, text = override.partition("=")
        if not (equals and name.strip()):
            raise SettingsError(f"-p: {override!r} is not NAME=VALUE")
        self.set(name.strip(), text, "-p")

    def set(self, name: str, text: str, source: str) -> None:
        self._values[name] = _Property(text.strip(), source)

    def get(self, name: str, parse: Callable[[str], T], default: T) -> T:
        self.asked.add(name)
        if name not in self._values:
            return default
        try:
            return parse(self._values[name].text)
        except ValueError as error:
            raise self.error(name, str(error)) from None

    def error(self, name: str, cause: str) -> SettingsError:
        source = f"{self._values[name].source}: " if name in self._values else ""
        return SettingsError(f"{source}{name}: {cause}")

    def names(self) -> list[str]:
        return list(self._values)

    def unused(self) -> dict[str, str]:
        """Return the source of each property that nothing has asked for."""
        return {name: each.source for name, each in self._values.items() if name not in self.asked}


def whole(least: int, most: int = 1 << 62) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (re.fullmatch(r"\+?[0-9]{1,19}", text) and least <= int(text) <= most):
            bounds = f"from {least} to {most}" if most < 1 << 62 else f"of at least {least}"
            raise ValueError(f"{text[:40]!r} is not a whole number {bounds}, in plain digits")
        return int(text)

    return parse


def one_of(*choices: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.lower() not in choices:
            raise ValueError(f"{text[:40]!r} is not one of {', '.join(choices)}")
        return text.lower()

    return parse


def _logical_lines(text: str) -> Iterator[tuple[int, str]]:
    lines = enumerate(text.split("\n"), start=1)
    for start, line in lines:
        parts = [line.strip()]
        if not parts[0] or parts[0][0] in "#!":
            continue
        while (len(parts[-1]) - len(parts[-1].rstrip("\\"))) % 2:
            parts[-1:] = [parts[-1][:-1], next(lines, (0, ""))[1].strip()]
        yield start, "".join(parts)


def _unescape(text: str) -> str:
    def character(match: re.Match[str]) -> str:
        code = match[1]
        return chr(int(code[1:], 16)) if len(code) == 5 else _CONTROLS.get(code, code)

    return _ESCAPE.sub(character, text)
