"""How many servers each method and each rival rule needs, and how long it takes to say."""

import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from random import Random
from typing import NamedTuple

from microfuge.bench.simulator.planning.rivals import RULES, arrange_by
from microfuge.bench.simulator.planning.tenants import Tenants
from microfuge.core.errors import SettingsError
from microfuge.core.limits import REPACK_TRIES
from microfuge.report.model import Report, Table
from microfuge.scheduler.planning.compactor import arrange_compact
from microfuge.scheduler.planning.model import Method, TenantDemand
from microfuge.scheduler.planning.planner import Choices, place
from microfuge.scheduler.planning.priorities import arrange_worst_case

LONG_REPACK = 2500
BASELINE = "compact, first fit"

_Case = tuple[Sequence[TenantDemand], Method, Choices]


class Packed(NamedTuple):
    servers: int
    """With one for each tenant that is refused even alone."""
    refused: int
    seconds: float


def packing_study(path: Path, drawn: int, seed: int) -> Report:
    started = time.perf_counter()
    demands = Tenants.read(path).demands()
    curves_seconds = time.perf_counter() - started
    report = Report("Servers needed", f"{path.name}: {len(demands)} tenants, in the file's order")
    report.findings.append(f"Reading the traces and making the curves took {curves_seconds:.1f} s.")
    report.data["curves_seconds"] = curves_seconds

    fluid = [
        each._replace(load=replace(each.load, longest_call=0, largest_work=0)) for each in demands
    ]
    long_repack = Choices(repack_tries=LONG_REPACK)
    more: dict[str, _Case] = {
        "compact, first fit, fluid store": (fluid, arrange_compact, Choices()),
        "worst-case, first fit": (demands, arrange_worst_case, Choices()),
        f"worst-case, repack of {LONG_REPACK} tries": (demands, arrange_worst_case, long_repack),
    }
    _compare(report, "file", "The file's tenants", demands, more)
    if drawn:
        title = f"{drawn:,} tenants, each with a trace and a goal drawn from the file's"
        _compare(report, "drawn", title, _draw(demands, drawn, Random(seed)), {})
    return report


def _draw(demands: Sequence[TenantDemand], count: int, random: Random) -> list[TenantDemand]:
    """As in the thesis, only pairs that could be met on an empty server."""
    goals = sorted({each.goal for each in demands})
    pairs = [each._replace(goal=goal) for each in demands for goal in goals]
    if not (pairs := [each for each in pairs if arrange_compact([each]).fits]):
        raise SettingsError("no trace meets any of the goals, even alone")
    return [random.choice(pairs)._replace(name=f"t{number}") for number in range(count)]


def _compare(
    report: Report, key: str, title: str, demands: Sequence[TenantDemand], more: dict[str, _Case]
) -> None:
    cases: dict[str, _Case] = {
        BASELINE: (demands, arrange_compact, Choices()),
        "compact, fast first fit": (demands, arrange_compact, Choices(fast=True)),
        "compact, repack": (demands, arrange_compact, Choices(repack_tries=REPACK_TRIES)),
        **more,
        **{name: (demands, arrange_by(rule), Choices()) for name, rule in RULES.items()},
    }
    results = {name: _pack(*case) for name, case in cases.items()}
    base = results[BASELINE].servers
    rows = [
        [name, str(servers), f"{servers / base - 1:+.0%}", str(refused), f"{seconds:.1f}"]
        for name, (servers, refused, seconds) in results.items()
    ]
    columns = ["", "servers", "against first fit", "refused even alone", "seconds"]
    report.tables.append(Table(title, columns, rows))
    report.data[key] = {name: each._asdict() for name, each in results.items()}


def _pack(demands: Sequence[TenantDemand], method: Method, choices: Choices) -> Packed:
    started = time.perf_counter()
    placement = place(demands, method, choices)
    refused = len(placement.rejected)
    return Packed(placement.used + refused, refused, time.perf_counter() - started)
