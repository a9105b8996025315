"""Draws a chart as standalone SVG. Its white ground keeps it legible on a dark page."""

import io
from typing import Any

from microfuge.core.extras import require_extra
from microfuge.report.model import Chart

# Okabe and Ito's colours, which colour-blind readers can tell apart. Markers differ too.
BLUE, ORANGE, GREEN, RED, SKY, PINK, GREY = (
    "#0072b2", "#e69f00", "#009e73", "#d55e00", "#56b4e9", "#cc79a7", "#8a8f98",
)  # fmt: skip
_COLORS = (BLUE, ORANGE, GREEN, RED, SKY, PINK, GREY)
_MARKERS = "osD^vPX"
_MAX_MARKED_POINTS = 40
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "microfuge",
    "text.parse_math": False,
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "grid.color": "#e8eaed",
    "legend.frameon": False,
}


def render_svg(chart: Chart) -> str:
    with require_extra("bench", "matplotlib").rc_context(_STYLE):
        figure = require_extra("bench", "matplotlib.figure").Figure(
            figsize=(9, 4.4), layout="constrained"
        )
        axes = figure.subplots()
        for number, series in enumerate(chart.series):
            few = len(series.points) <= _MAX_MARKED_POINTS
            axes.plot(
                [x for x, _ in series.points],
                [y for _, y in series.points],
                label=series.label,
                color=series.color or _COLORS[number % len(_COLORS)],
                linewidth=2.8 if series.bold else 1.6,
                marker=_MARKERS[number % len(_MARKERS)] if few else None,
                markersize=4.5,
                clip_on=False,
            )
        _label(axes, chart)
        text = io.StringIO()
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Type")))
    return "<svg" + text.getvalue().partition("<svg")[2]


def _label(axes: Any, chart: Chart) -> None:
    axes.set_title(chart.title, loc="left", fontweight="bold", pad=20 if chart.marks else 10)
    axes.set(xlabel=chart.x_label, ylabel=chart.y_label)
    values = [y for series in chart.series for _, y in series.points]
    if chart.log_y and values and min(values) > 0:
        axes.set_yscale("log")
    elif chart.log_y:  # Linear near zero, so that a perfect score has a place.
        axes.set_yscale("symlog", linthresh=0.1, linscale=0.3)
    if axes.get_yscale() != "log":
        axes.set_ylim(bottom=0)
    if axes.get_yscale() != "linear":
        steps = [step * 10.0**power for power in range(-3, 8) for step in (1, 3)]
        low, high = axes.get_ylim()
        ticks = [step for step in steps if (low or 0.1) <= step <= high] or [min(values, default=0)]
        axes.set_yticks(ticks if low else [0, *ticks])
        axes.minorticks_off()
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:,g}")
    if chart.x_ticks:
        axes.set_xticks([x for x, _ in chart.x_ticks], [text for _, text in chart.x_ticks])
    for x, text in chart.marks:
        axes.axvline(x, color=GREY, linestyle=":", linewidth=1.2)
        above = axes.get_xaxis_transform()
        axes.text(x, 1.015, text, transform=above, ha="center", fontsize=9, color="#444444")
    if chart.series:
        axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1))
