"""Builds `Settings` from a TOML file and flags, or says in one line what is wrong."""

import difflib
import itertools
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from microfuge.core.errors import SettingsError
from microfuge.core.files import read_text
from microfuge.core.settings import Settings
from microfuge.core.settings.schema import MAX_TENANTS
from microfuge.core.wording import explain

Model = TypeVar("Model", bound=BaseModel)

_UP_TO_COMMENT = r"""(?:[^"'#]|"(?:\\.|[^"\\])*"|'[^']*')*#"""
_MOST_DIGITS = 100  # Far more than any setting has.
_LONG_INTEGER = re.compile(
    rf"\b(?:[0-9][0-9_]{{{_MOST_DIGITS},}}|0[xob][0-9a-fA-F_]{{{_MOST_DIGITS},}})"
)
_KEY = r"""[ \t]*+["']?((?<=")[^"\n]+|(?<=')[^'\n]+|[\w-]+)"""
_TENANT_PATH = re.compile(rf"^[ \t\[]*+tenants[ \t]*\.{_KEY}", re.MULTILINE)
_TENANTS_TABLE = re.compile(r"^[ \t]*+\[ *tenants *\].*((?:\n(?![ \t]*\[).*)*+)", re.MULTILINE)
_FIRST_KEY = re.compile(rf"""^{_KEY}["']?[ \t]*[.=]""", re.MULTILINE)
_SLIPS = {
    "[\u2018\u2019\u201c\u201d]": 'use straight quotes: "',
    "\u00a0": "it has a non-breaking space",
    r'"[^"]*\\': "put a path with backslashes in single quotes",
    r"^[^#=]*=\s*(True|False|TRUE|FALSE)\b": "write true or false in lower case",
    r"^[^#=]*=\s*\d+,\d+\s*(#|$)": "write a number with a decimal point, and no comma",
    r"^[^#=]*=\s*[\d.]*\s*[A-Za-z:/]": 'put text, sizes and durations in quotes, as in "16MB"',
}


class Override(NamedTuple):
    """A value from a flag or variable, which `source` names. `key` may hold `*` for each tenant."""

    source: str
    key: str
    value: object


def load_settings(
    path: Path | None, overrides: Iterable[Override] = (), *, again: bool = False
) -> Settings:
    document = read_toml(path) if path else {}
    if path and again and not document:  # It may be half saved, and would undo every token.
        raise SettingsError(f"{path}: the file is empty")
    return settings_of(document, path, overrides)


def settings_of(
    document: dict[str, Any], path: Path | None, overrides: Iterable[Override] = ()
) -> Settings:
    if not document.get("tenants"):
        document["tenants"] = {"default": {}}
    settings = validate(Settings, document, f"{path}: ")
    for override in overrides:
        _assign(document, override.key.split("."), override.value)
        settings = validate(Settings, document, f"{override.source}: ", name_key=False)
    return settings


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, comment=_UP_TO_COMMENT)
    _require_few_tenants(path, _tenants_named(text))
    try:
        document = _parse(path, text)
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"{path}: not valid TOML: {error}{_hint(text, error)}") from None
    except RecursionError:
        raise SettingsError(f"{path}: nested too deeply") from None
    _require_few_tenants(path, document.get("tenants"))
    return document


def _parse(path: Path, text: str) -> dict[str, Any]:
    """Python neither reads nor prints an integer of thousands of digits, so find its setting."""
    if _LONG_INTEGER.search(text):
        stand_in = 10**_MOST_DIGITS
        if names := _place_of(stand_in, tomllib.loads(_LONG_INTEGER.sub(str(stand_in), text))):
            raise SettingsError(f"{path}: {_dotted(names)}: the number is too large")
    return tomllib.loads(text)


def _place_of(number: int, value: object) -> list[str | int] | None:
    """Return the keys that lead to a number, whatever its sign."""
    if not isinstance(value, dict | list):
        return [] if value in (number, -number) else None
    for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
        if (rest := _place_of(number, inner)) is not None:
            return [key, *rest]
    return None


def _tenants_named(text: str) -> set[str]:
    """Find tenants in the usual spellings, in a small part of the time that parsing takes."""
    in_table = (key for x in _TENANTS_TABLE.finditer(text) for key in _FIRST_KEY.finditer(x[1]))
    names = set()
    for found in itertools.chain(_TENANT_PATH.finditer(text), in_table):
        names.add(found[1])
        if len(names) > MAX_TENANTS:
            break
    return names


def _require_few_tenants(path: Path, tenants: object) -> None:
    if isinstance(tenants, set | dict) and len(tenants) > MAX_TENANTS:
        raise SettingsError(f"{path}: there are more than {MAX_TENANTS} tenants")


def _dotted(keys: Iterable[str | int]) -> str:
    return ".".join(repr(key).strip("'") for key in keys)


def _hint(text: str, error: tomllib.TOMLDecodeError) -> str:
    """Name the usual slips. The line itself is not shown, since it may hold a token."""
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1 if place else -1]
    return next((f"; {hint}" for slip, hint in _SLIPS.items() if re.search(slip, line)), "")


def _assign(table: dict[str, Any], key: list[str], value: object) -> None:
    first, *rest = key
    if not rest:
        table[first] = value
        return
    for inner in table.values() if first == "*" else [table.setdefault(first, {})]:
        _assign(inner, rest, value)


def validate(
    model: type[Model], document: dict[str, Any], prefix: str, *, name_key: bool = True
) -> Model:
    try:
        return model.model_validate(document)
    except ValidationError as error:
        problem = error.errors()[0]
        if name_key and problem["loc"]:
            prefix += _dotted(problem["loc"]) + ": "
        raise SettingsError(prefix + _explain(problem, model)) from None


def _explain(problem: ErrorDetails, model: type[BaseModel]) -> str:
    if problem["type"] == "extra_forbidden":
        # A file's sections share a base class.
        base: type[BaseModel] = model.__mro__[1]
        known = {name for section in base.__subclasses__() for name in section.model_fields}
        name = str(problem["loc"][-1])
        if name in known:
            return "this setting belongs in another section"
        close = difflib.get_close_matches(name.lower(), known, n=1)
        return "unknown setting" + (f"; did you mean {close[0]}?" if close else "")
    return explain(problem)
