"""A plan as one HTML file, which loads nothing and runs no script."""

import itertools
from collections.abc import Iterable, Sequence
from html import escape

from microfuge.cli.plan.chart import CurveLine, draw_curves
from microfuge.cli.plan.terminal import by_priority, notes, server_table, summary
from microfuge.core.units import format_duration
from microfuge.report.html import cells, page
from microfuge.report.svg import BLUE, GREEN, GREY, ORANGE, PINK, RED, SKY
from microfuge.scheduler.planning.model import Arrangement, Limits, TenantDemand
from microfuge.scheduler.planning.saved import Plan

_COLORS = (BLUE, ORANGE, GREEN, RED, SKY, PINK, GREY, "#000000")
_DASHES = ("none", "6 3", "2 2")
_STYLE = """
.charts { display: flex; flex-wrap: wrap; gap: .5rem; margin-top: .8rem }
.charts svg { flex: 1 1 17rem; max-width: 26rem; font-size: 11px }
td svg { width: 22px; height: 8px; margin-right: .4rem }
td:first-child { min-width: 9rem; word-break: break-all }
td + td:not(.words) { white-space: nowrap }
td.words, th.words { text-align: left }
meter { width: 6rem }
"""
_HOW_TO_READ = (
    "A curve shows the largest burst of work that a tenant's trace builds up when it is served at"
    " each share of a stage. Dots are the buckets that it was given."
)


def render_plan(plan: Plan, file_name: str) -> str:
    parts = [
        f'<p class="finding">{escape(summary(plan))}</p>',
        *(f'<p class="setup">{escape(text)}</p>' for text in (*notes(plan), _HOW_TO_READ)),
        *itertools.starmap(_server, plan.named_servers()),
        _refused(plan) if plan.rejected else "",
    ]
    return page(f"Plan for {file_name}", parts, _STYLE)


def _server(name: str, server: Arrangement) -> str:
    table, members = server_table(name, server), by_priority(server)
    lines = _lines((tenant, terms.limits) for tenant, terms in members)
    rows = (
        cells(row[1:]) + f'<td><meter value="{terms.bound / tenant.goal:.3f}"></meter></td>'
        for row, (tenant, terms) in zip(table.rows, members, strict=True)
    )
    head = cells([*table.columns, "bound / goal"], "th")
    return _section(table.title, head, lines, rows)


def _refused(plan: Plan) -> str:
    tenants = [tenant for tenant in plan.demands if tenant.name in plan.rejected]
    rows = (
        cells([format_duration(each.goal)])
        + f'<td class="words">{escape(plan.rejected[each.name])}</td>'
        for each in tenants
    )
    head = cells(["tenant", "goal"], "th") + '<th class="words">why</th>'
    return _section("Refused", head, _lines((tenant, {}) for tenant in tenants), rows)


def _lines(members: Iterable[tuple[TenantDemand, Limits]]) -> list[CurveLine]:
    styles = itertools.cycle(itertools.product(_DASHES, _COLORS))
    return [
        CurveLine(tenant, limits, color, dashes)
        for (tenant, limits), (dashes, color) in zip(members, styles, strict=False)
    ]


def _section(title: str, head: str, lines: Sequence[CurveLine], rows: Iterable[str]) -> str:
    body = "".join(
        f'<tr><td><svg><path d="M0 4H22" {line.stroke}/></svg>'
        f"{escape(line.tenant.name)}</td>{row}</tr>"
        for line, row in zip(lines, rows, strict=True)
    )
    charts = "".join(draw_curves(stage, lines) for stage in lines[0].tenant.load.curves)
    return (
        f"<section><h2>{escape(title)}</h2><table><tr>{head}</tr>{body}</table>"
        f'<div class="charts">{charts}</div></section>'
    )
