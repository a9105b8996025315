import json
import os
import platform
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from microfuge import __version__


class Table(NamedTuple):
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    """The first cell names the row, and the rest are figures."""


class Series(NamedTuple):
    label: str
    points: Sequence[tuple[float, float]]
    color: str | None = None
    bold: bool = False


class Chart(NamedTuple):
    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    log_y: bool = False
    marks: Sequence[tuple[float, str]] = ()
    """Labelled vertical lines."""
    x_ticks: Sequence[tuple[float, str]] = ()


@dataclass
class Report:
    title: str
    setup: str
    findings: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    charts: list[Chart] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    data: dict[str, Any] = field(default_factory=dict)
    """Every figure, unrounded."""

    def as_json(self) -> str:
        about = {"title": self.title, "setup": self.setup, "machine": machine()}
        notes = {"findings": self.findings, "warnings": self.warnings}
        return json.dumps(about | notes | self.data, indent=2, allow_nan=False) + "\n"


def machine() -> str:
    return (
        f"MicroFuge {__version__}, Python {platform.python_version()},"
        f" {platform.system()} {platform.machine()}, {os.cpu_count()} cores"
    )


def percent(share: float) -> str:
    return f"{share:.2%}"


def milliseconds(microseconds: float | None) -> str:
    return "-" if microseconds is None else f"{microseconds / 1000:.2f}"
