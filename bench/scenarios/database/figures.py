"""Turns the runs of one case into its table, its chart and its JSON."""

from collections.abc import Iterable, Mapping, Sequence
from statistics import median
from typing import Any, NamedTuple

from microfuge.bench.load.sample import Outcome
from microfuge.bench.scenarios.database.cases import Case
from microfuge.bench.scenarios.database.run import Result
from microfuge.bench.scenarios.database.systems import System
from microfuge.report.model import Chart, Report, Series, Table
from microfuge.report.spread import spread

MAX_DRIFT = 4 / 3
"""A change in the machine's speed past which a run is nearer to another of the default loads."""

Figures = dict[str, Any]


class Point(NamedTuple):
    """One system under one load."""

    load: float
    system: System


def add_case(
    report: Report,
    case: Case,
    results: Mapping[Point, Sequence[Result]],
    seconds: float,
) -> None:
    """Add a case's medians over its repeats."""
    runs = {point: [_figures(case, x, seconds) for x in own] for point, own in results.items()}
    report.tables.append(_table(case, runs))
    report.charts.append(_chart(case, runs))
    capacities = [result.capacity for own in results.values() for result in own]
    costs = ", ".join(
        f"{each.name} {median(1000 * x.costs[each] for x in capacities):.2f} ms"
        for each in case.classes
    )
    rates = spread((each.reads_per_second for each in capacities), ",.0f")
    report.findings.append(f"{case.name}: capacity was {rates} reads a second. Alone: {costs}.")
    for (load, system), own in results.items():
        report.warnings += [f"{case.name}, {system.name} at {load:g}: {x}" for x in _warnings(own)]
    report.data.setdefault("cases", {})[case.name] = {
        "points": [
            {"load": load, "system": system.name, "missed": _missed(own), "runs": own}
            for (load, system), own in runs.items()
        ],
    }


def _warnings(results: Sequence[Result]) -> list[str]:
    warnings = [text for result in results for text in result.lag.warnings()][:1]
    if causes := dict.fromkeys(cause for result in results for cause in result.failures):
        warnings.append(f"some requests failed: {'; '.join(causes)}")
    slowdown = median(result.slowdown for result in results)
    if max(slowdown, 1 / slowdown) > MAX_DRIFT:
        warnings.append(f"the machine's speed changed: queries took {slowdown:.2f} times as long")
    return warnings


def _figures(case: Case, result: Result, seconds: float) -> Figures:
    scored = [result.classes[case.protected]] if case.protected else [*result.classes.values()]
    store_seconds = sum(own.store_seconds for own in result.classes.values())
    classes = {}
    for each, own in result.classes.items():
        rejected, failed = own.outcomes[Outcome.REJECTED], own.outcomes[Outcome.FAILED]
        classes[each.name] = {
            "cost": result.capacity.costs[each],
            "offered": own.offered,
            "late": own.missed - rejected - failed,
            "rejected": rejected,
            "failed": failed,
            "missed": own.missed / max(own.offered, 1),
            "store_share": own.store_seconds / store_seconds if store_seconds else 0.0,
        }
    return {
        "missed": sum(own.missed for own in scored) / max(sum(own.offered for own in scored), 1),
        "capacity": result.capacity.reads_per_second,
        "slowdown": result.slowdown,
        "store_busy": store_seconds / seconds,
        "classes": classes,
        "generator_lag": result.lag.as_json(),
    }


def _missed(runs: Iterable[Figures]) -> float:
    return float(median(run["missed"] for run in runs))


def _table(case: Case, runs: Mapping[Point, Sequence[Figures]]) -> Table:
    names = [each.name for each in case.classes]

    def by_class(own: Sequence[Figures], figure: str) -> list[str]:
        return [f"{100 * median(run['classes'][x][figure] for run in own):.1f}" for x in names]

    rows = [
        [
            f"{load:g} {system.name}",
            spread((100 * run["missed"] for run in own), ".1f"),
            *by_class(own, "missed"),
            " / ".join(by_class(own, "store_share")),
            f"{100 * median(run['store_busy'] for run in own):.0f}",
        ]
        for (load, system), own in runs.items()
    ]
    columns = ["load", "missed", *names, "store's time, by class", "store busy"]
    return Table(f"{case.name}: {case.summary} (percent)", columns, rows)


def _chart(case: Case, runs: Mapping[Point, Sequence[Figures]]) -> Chart:
    series = [
        Series(
            system.label,
            [(x.load, 100 * _missed(own)) for x, own in runs.items() if x.system == system],
            system.color,
            bold=system.name == "gateway",
        )
        for system in dict.fromkeys(point.system for point in runs)
    ]
    return Chart(
        f"PostgreSQL on one core. {case.summary}",
        "load, over the database's capacity",
        "% of reads late, rejected or failed",
        series,
        log_y=True,
    )
