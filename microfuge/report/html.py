"""A report as one HTML file, which loads nothing and runs no script."""

from collections.abc import Iterable
from html import escape

from microfuge.report.model import Report, Table, machine
from microfuge.report.svg import render_svg

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2328; background: white;
       max-width: 60rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem; margin-bottom: .3rem }
h2 { font-size: 1.05rem; margin: 2rem 0 .4rem }
.setup, footer { color: #59636e }
.finding, .warning { border-left: 4px solid #0072b2; background: #f1f7fb;
                     margin: .4rem 0; padding: .45rem .8rem }
.warning { border-color: #e69f00; background: #fff8e6 }
figure { margin: 2rem 0 }
svg { width: 100%; height: auto }
section { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .6rem; text-align: right; border-bottom: 1px solid #e8eaed }
th { border-color: #8a8f98; vertical-align: bottom }
th:first-child, td:first-child { text-align: left }
footer { margin-top: 2rem; font-size: .85rem }
"""


def page(title: str, parts: Iterable[str], style: str = "") -> str:
    """Wrap pieces of HTML in a whole page. `title` is plain text."""
    head = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{STYLE}{style}</style><h1>{escape(title)}</h1>",
    ]
    return "\n".join([*head, *parts]) + "</html>\n"


def cells(texts: Iterable[str], tag: str = "td") -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def render_html(report: Report) -> str:
    parts = [
        f'<p class="setup">{escape(report.setup)}</p>',
        *(f'<p class="finding">{escape(text)}</p>' for text in report.findings),
        *(f'<p class="warning">Warning: {escape(text)}</p>' for text in report.warnings),
        *(f"<figure>{render_svg(chart)}</figure>" for chart in report.charts),
        *map(_table, report.tables),
        f"<footer>{escape(machine())}</footer>",
    ]
    return page(report.title, parts)


def _table(table: Table) -> str:
    rows = (cells(table.columns, "th"), *map(cells, table.rows))
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f"<section><h2>{escape(table.title)}</h2><table>{body}</table></section>"
