"""One stage's rate-burst curves as a small SVG, on logarithmic axes.

A report may have hundreds of these, which is why they are not drawn by a plotting library.
"""

import math
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from microfuge.core.units import format_duration
from microfuge.scheduler.planning.model import Limits, TenantDemand
from microfuge.scheduler.planning.work import Stage

_WIDTH, _HEIGHT = 310, 220
_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 292, 26, 182
_POINTS = 48
_LEAST = 1e-6


class CurveLine(NamedTuple):
    tenant: TenantDemand
    limits: Limits
    color: str
    dashes: str

    @property
    def stroke(self) -> str:
        return (
            f'fill="none" stroke="{self.color}" stroke-width="2" stroke-dasharray="{self.dashes}"'
        )


class _Axis:
    """Whole decades that cover the values."""

    def __init__(self, values: Sequence[float], start: float, end: float) -> None:
        self._high = math.ceil(math.log10(max(*values, _LEAST)))
        self._low = min(math.floor(math.log10(max(min(values), _LEAST))), self._high - 1)
        self._start, self._end = start, end
        every = (self._high - self._low) // 6 + 1
        self.ticks = [10.0**power for power in range(self._high, self._low - 1, -every)]

    def __call__(self, value: float) -> float:
        share = (math.log10(max(value, _LEAST)) - self._low) / (self._high - self._low)
        return round(self._start + share * (self._end - self._start), 1)


def draw_curves(stage: Stage, lines: Sequence[CurveLine]) -> str:
    curves = [line.tenant.load.curves[stage] for line in lines]
    x = _Axis([curve.rates[end] for curve in curves for end in (0, -1)], _LEFT, _RIGHT)
    y = _Axis([curve.bursts[end] for curve in curves for end in (0, -1)], _BOTTOM, _TOP)
    parts = [
        f'<text x="{_LEFT}" y="14" font-weight="bold">{stage.label.capitalize()}: burst</text>',
        _label((_LEFT + _RIGHT) / 2, _HEIGHT - 6, "middle", "rate"),
    ]
    for tick in x.ticks:
        parts.append(f'<path d="M{x(tick)} {_TOP}V{_BOTTOM}" stroke="#e8eaed"/>')
        parts.append(_label(x(tick), _BOTTOM + 15, "middle", f"{tick * 100:g}%"))
    for tick in y.ticks:
        parts.append(f'<path d="M{_LEFT} {y(tick)}H{_RIGHT}" stroke="#e8eaed"/>')
        parts.append(_label(_LEFT - 5, y(tick) + 4, "end", format_duration(tick)))
    for line, curve in zip(lines, curves, strict=True):
        # A straight piece is a bent one on these axes.
        rates = np.union1d(curve.rates, np.geomspace(curve.rates[0], curve.rates[-1], _POINTS))
        points = " ".join(f"{x(rate)},{y(curve.burst_at(rate))}" for rate in rates)
        dots = "".join(
            f'<circle cx="{x(rate)}" cy="{y(burst)}" r="3" fill="{line.color}" stroke="white"/>'
            for rate, burst in line.limits.get(stage, ())
        )
        name = escape(line.tenant.name)
        parts.append(
            f'<g><title>{name}</title><polyline points="{points}" {line.stroke}/>{dots}</g>'
        )
    about = f'role="img" aria-label="Rate-burst curves, {stage.label}"'
    return f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" {about}>{"".join(parts)}</svg>'


def _label(x: float, y: float, anchor: str, text: str) -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}" fill="#59636e">{text}</text>'
