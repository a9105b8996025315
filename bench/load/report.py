"""The report of one load, run or replay."""

import math
from typing import Any

from microfuge.bench.load.latencies import Histogram, Latencies
from microfuge.bench.load.sample import Outcome
from microfuge.bench.load.tally import OUTCOME_COLUMNS, Tally, outcome_cells
from microfuge.bench.workloads import DeadlineMix, Kind
from microfuge.bench.workloads.deadlines import NO_RANGE, OTHER_RANGE
from microfuge.report.model import Chart, Report, Series, Table, milliseconds, percent
from microfuge.report.svg import BLUE, GREY, ORANGE, RED

_FEW_SECONDS = 20
_NINES = [step / 20 for step in range(81)]
_NINES_TICKS = [(0, "0"), (math.log10(2), "50"), (1, "90"), (2, "99"), (3, "99.9"), (4, "99.99")]


def run_report(
    title: str,
    setup: str,
    tally: Tally,
    latencies: Latencies,
    elapsed: float,
    mixes: dict[str, DeadlineMix],
) -> Report:
    """`mixes` holds each tenant's deadlines."""
    ranges = {name: mix.labels for name, mix in mixes.items()}
    every_range = sorted(each for mix in mixes.values() for each in mix.ranges)
    labels = [*(each.label for each in every_range), OTHER_RANGE, NO_RANGE]
    groups: dict[str, dict[str, dict[str, Any]]] = {
        "operation": {kind: {"kind": kind} for kind in Kind},
        "deadline": {label: {"deadline_range": label} for label in labels},
        "tenant": {name: {"tenant": name} for name in ranges},
    }
    if len(ranges) > 1:
        groups["tenant_and_deadline"] = {
            f"{name}, {label}": {"tenant": name, "deadline_range": label}
            for name, own in ranges.items()
            for label in [*own, OTHER_RANGE, NO_RANGE]
        }
    counts = tally.counts()
    report = Report(title, setup, warnings=tally.lag.warnings())
    report.findings.append(
        f"{counts.offered:,} requests in {elapsed:.1f} s ({counts.offered / elapsed:,.0f} a"
        f" second); {percent(counts.missed)} missed: late, rejected or failed."
    )
    if absent := tally.absent.total():
        report.findings.append(f"{absent:,} reads found nothing, and count as answered.")
    report.data = {
        "seconds": elapsed,
        "total": counts.as_json() | {"latency_us": latencies.answers().summary_us()},
        "not_found": tally.absent.total(),
        "causes": dict(tally.causes),
        "generator_lag": tally.lag.as_json(),
        "each_second": [tally.counts(s, s + 1)._asdict() for s in range(tally.seconds)],
    }
    for group, filters in groups.items():
        table, report.data[f"by_{group}"] = _breakdown(group, filters, tally, latencies)
        if group != "tenant" or len(ranges) > 1:
            report.tables.append(table)
    if tally.causes:
        rows = [[cause, f"{count:,}"] for cause, count in tally.causes.most_common()]
        report.tables.append(Table("Rejections and failures", ["cause", "requests"], rows))
    answers = {label: latencies.answers(deadline_range=label) for label in labels}
    report.charts = [
        _outcome_chart(tally),
        percentile_chart("Latency of answers, from the intended start", answers, {}),
    ]
    return report


def _breakdown(
    group: str, filters: dict[str, dict[str, Any]], tally: Tally, latencies: Latencies
) -> tuple[Table, dict[str, Any]]:
    rows, data = [], {}
    for name, only in filters.items():
        if (counts := tally.counts(**only)).offered:
            summary = latencies.answers(**only).summary_us()
            data[name] = counts.as_json() | {"latency_us": summary}
            times = [milliseconds(summary.get(percentile)) for percentile in ("p50", "p99")]
            rows.append([name, *outcome_cells(counts), *times])
    words = group.replace("_", " ")
    return Table(f"By {words}", ["", *OUTCOME_COLUMNS, "p50 ms", "p99 ms"], rows), data


def _outcome_chart(tally: Tally) -> Chart:
    seconds = [tally.counts(second, second + 1) for second in range(tally.seconds)]
    series = [
        Series(outcome.replace("_", " "), list(enumerate(counts, start=1)), color)
        for outcome, counts, color in zip(
            Outcome, zip(*seconds, strict=True), (BLUE, ORANGE, RED, GREY), strict=False
        )
        if any(counts)
    ]
    # Left to itself, the axis of a short run would be marked in fractions of a second.
    whole = range(len(seconds) + 1) if len(seconds) < _FEW_SECONDS else ()
    ticks = [(second, str(second)) for second in whole]
    return Chart(
        "Outcomes over time", "second of intended start", "requests", series, x_ticks=ticks
    )


def percentile_chart(title: str, answers: dict[str, Histogram], colors: dict[str, str]) -> Chart:
    series = []
    for label, histogram in answers.items():
        # Stop where the samples run out.
        nines = {n: max(100 - 10 ** (2 - n), 0.01) for n in _NINES if 10**n <= histogram.count}
        if nines:
            values = histogram.percentiles_us(nines.values())
            points = [(n, values[percentile] / 1000) for n, percentile in nines.items()]
            series.append(Series(label, points, colors.get(label)))
    return Chart(title, "percentile", "ms", series, log_y=True, x_ticks=_NINES_TICKS)
