"""Do the bounds hold when the traces are replayed, and how many more does a percentile admit?"""

import statistics
from collections.abc import Iterable, Sequence
from pathlib import Path
from random import Random
from typing import NamedTuple

import numpy as np

from microfuge.bench.simulator.planning.replay import replay
from microfuge.bench.simulator.planning.tenants import HELD_OUT_MARGIN, Tenants
from microfuge.core.limits import REPACK_TRIES
from microfuge.core.units import format_duration
from microfuge.report.model import Report, Table
from microfuge.scheduler.planning.model import Arrangement, TenantDemand
from microfuge.scheduler.planning.planner import METHODS, USUAL_PERCENTILE, Choices, place

HELD_OUT = f"second half, planned on the first with a {HELD_OUT_MARGIN:.0%} margin"


class Fared(NamedTuple):
    """One tenant on one replay. Times are in seconds."""

    tenant: str
    goal: float
    bound: float
    worst: float
    tail: float
    """The latency at the percentile in question."""
    requests: int
    over_bound: int
    beyond_buckets: int


def _fare(
    servers: Iterable[Arrangement], tenants: Tenants, percentile: float, *, told: bool = True
) -> list[Fared]:
    fared = []
    for server in servers:
        replayed = replay(server, tenants.traces, tenants.server, told=told)
        for tenant, terms in server.members():
            times, beyond = replayed[tenant.name]
            tail = float(np.percentile(times, percentile, method="higher"))
            counts = len(times), int((times > terms.bound).sum()), beyond
            fared.append(
                Fared(tenant.name, tenant.goal, terms.bound, float(times.max()), tail, *counts)
            )
    return fared


def bounds_study(path: Path, methods: Sequence[str]) -> Report:
    whole = Tenants.read(path)
    first, second = whole.halves()
    demands, held_out = whole.demands(), first.demands(HELD_OUT_MARGIN)
    report = Report("Worst-case bounds on replay", f"{path.name}; simulated, production queue")
    for method in methods:
        servers, early = (
            place(each, METHODS[method], Choices(repack_tries=REPACK_TRIES)).servers
            for each in (demands, held_out)
        )
        runs = {
            "as traced": _fare(servers, whole, USUAL_PERCENTILE),
            "largest bursts aligned": _fare(servers, whole.aligned(), USUAL_PERCENTILE),
            "work estimated, as live": _fare(servers, whole, USUAL_PERCENTILE, told=False),
            HELD_OUT: _fare(early, second, USUAL_PERCENTILE),
        }
        columns = ["replay", "tenants", "over bound", "over goal", "99.9% over goal"]
        columns += ["worst / bound", "beyond buckets"]
        title = f"{method}: {len(servers)} servers, and {len(early)} from the first half"
        report.tables.append(Table(title, columns, [_summary(*run) for run in runs.items()]))
        violations = [
            (run, each) for run, fared in runs.items() for each in fared if each.over_bound
        ]
        _list_violations(report, f"{method}: every tenant over its bound", violations)
        report.data[method] = {run: [each._asdict() for each in runs[run]] for run in runs}
    return report


def _summary(run: str, fared: Sequence[Fared]) -> list[str]:
    requests = max(sum(each.requests for each in fared), 1)
    return [
        run,
        str(len(fared)),
        str(sum(each.worst > each.bound for each in fared)),
        str(sum(each.worst > each.goal for each in fared)),
        str(sum(each.tail > each.goal for each in fared)),
        f"{max((each.worst / each.bound for each in fared), default=0):.2f}",
        f"{sum(each.beyond_buckets for each in fared) / requests:.2%}",
    ]


def _list_violations(report: Report, title: str, found: Sequence[tuple[str, Fared]]) -> None:
    rows = [
        [
            run.partition(",")[0],
            each.tenant,
            *map(format_duration, (each.goal, each.bound, each.tail, each.worst)),
            f"{each.over_bound:,} of {each.requests:,}",
            f"{each.beyond_buckets:,}",
        ]
        for run, each in found
    ]
    columns = ["replay", "tenant", "goal", "bound", "tail", "worst", "over bound", "beyond buckets"]
    if rows:
        report.tables.append(Table(title, columns, rows))


def admission_study(path: Path, percentile: float, orders: int, seed: int) -> Report:
    whole = Tenants.read(path)
    first, second = whole.halves()
    setup = f"{path.name}, offered to one server in {orders} random orders; replays are simulated"
    report = Report(f"Tenants admitted at {percentile:g}%", setup)
    cases = {
        "whole traces": (whole.demands(0, percentile), whole),
        HELD_OUT: (first.demands(HELD_OUT_MARGIN, percentile), second),
    }
    rows, violations = [], []
    for name, (demands, replayed) in cases.items():
        counts: dict[str, list[int]] = {"worst-case": [], "stochastic": []}
        fared, random = [], Random(seed)
        for _ in range(orders):
            order = random.sample(demands, len(demands))
            admitted = {method: _admit(order, method) for method in counts}
            for method, servers in admitted.items():
                counts[method].append(sum(len(server.tenants) for server in servers))
            fared += _fare(admitted["stochastic"], replayed, percentile)
        ratio = sum(counts["stochastic"]) / max(sum(counts["worst-case"]), 1)
        spreads = (f"{statistics.mean(n):.1f} ({min(n)} to {max(n)})" for n in counts.values())
        missed = (
            sum(each.tail > getattr(each, limit) for each in fared) for limit in ("bound", "goal")
        )
        rows.append([name, *spreads, f"{ratio:.2f}", *(f"{n} of {len(fared)}" for n in missed)])
        violations += [(name, each) for each in fared if each.tail > each.bound]
        report.data[name] = counts | {"ratio": ratio, "replays": [each._asdict() for each in fared]}
    columns = ["replay", "worst-case", "stochastic", "ratio", "tail over bound", "tail over goal"]
    report.tables.append(Table("Mean tenants on the server", columns, rows))
    _list_violations(report, "Every tail over its bound", violations)
    return report


def _admit(order: Sequence[TenantDemand], method: str) -> list[Arrangement]:
    return place(order, METHODS[method], Choices(most_servers=1)).servers
