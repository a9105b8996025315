"""From a plan file to a plan: reads the traces, and places the tenants by the chosen method."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from microfuge.core.errors import SettingsError
from microfuge.core.traces import TraceOptions
from microfuge.scheduler.planning.compactor import arrange_compact
from microfuge.scheduler.planning.curves import curve_of
from microfuge.scheduler.planning.markov import fit_arrivals
from microfuge.scheduler.planning.model import WORST_CASE, Method, TenantDemand, TraceSummary
from microfuge.scheduler.planning.placement import Placement
from microfuge.scheduler.planning.plan_file import PlanFile, load_plan_file
from microfuge.scheduler.planning.priorities import arrange_worst_case
from microfuge.scheduler.planning.repack import repack
from microfuge.scheduler.planning.saved import Earlier, Plan
from microfuge.scheduler.planning.stochastic import arrange_stochastic
from microfuge.scheduler.planning.trace import Trace, read_arrivals
from microfuge.scheduler.planning.work import Server, Stage, load_server

METHODS: Mapping[str, Method] = {
    "worst-case": arrange_worst_case,
    "stochastic": arrange_stochastic,
    "compact": arrange_compact,
}
USUAL_PERCENTILE = 99.9
FIRST_PORT = 12001

Progress = Callable[[str, float], None]
"""Is told what is being done, and what share of that is done."""


@dataclass(frozen=True)
class Choices:
    method: str | None = None
    """By default, it follows from the goals and from `most_servers`."""
    percentile: float | None = None
    margin: float = 0.0
    most_servers: int | None = None
    fast: bool = False
    repack_tries: int = 0
    earlier: Earlier | None = None
    traces: TraceOptions = field(default_factory=TraceOptions)
    """For the tenants that give none of their own."""


def make_plan(
    path: Path,
    choices: Choices,
    progress: Progress = lambda *_: None,
    tell: Callable[[str], None] = lambda _: None,
) -> Plan:
    """`tell` gets the lines that say how each trace was understood."""
    file = load_plan_file(path)
    server = load_server(file.server, path.parent)
    usual = USUAL_PERCENTILE if choices.method == "stochastic" else WORST_CASE
    percentiles = {
        name: entry.percentile or choices.percentile or usual
        for name, entry in file.tenants.items()
    }
    method = choices.method or _usual_method(percentiles.values(), choices.most_servers)

    demands, loads = [], dict[object, TraceSummary]()
    for number, (name, entry) in enumerate(file.tenants.items()):
        margin = choices.margin if entry.margin is None else entry.margin
        options = entry.trace_options(choices.traces)
        if (key := (entry.trace, options, margin)) not in loads:
            progress(f"Reading {name}", done := number / len(file.tenants))

            def on_rows(rows: int, name: str = name, done: float = done) -> None:
                progress(f"Reading {name}: {rows:,} requests", done)

            trace = read_arrivals(path.parent / entry.trace, options, tell, on_rows)
            try:
                loads[key] = load_of(trace, server, margin, modelled=method == "stochastic")
            except ValueError as error:
                raise SettingsError(f"{path.parent / entry.trace}: {error}") from None
        demands.append(TenantDemand(name, entry.slo, loads[key], percentiles[name], entry.group))

    placement = place(demands, METHODS[method], choices, progress)
    moved = choices.earlier.moved(placement.servers) if choices.earlier else {}
    listens = _listens(file, choices.earlier)
    return Plan(
        file, server, method, demands, placement.servers, placement.rejected, listens, moved
    )


def _usual_method(percentiles: Iterable[float], most_servers: int | None) -> str:
    if min(percentiles) < WORST_CASE:
        return "stochastic"
    return "worst-case" if most_servers == 1 else "compact"


def load_of(
    trace: Trace, server: Server, margin: float = 0.0, *, modelled: bool = False
) -> TraceSummary:
    """A margin makes each request that much more work, which scales rates and bursts alike."""
    work = {stage: each * (1 + margin) for stage, each in server.work(trace).items()}
    largest = float(work[Stage.STORAGE].max())
    return TraceSummary(
        {stage: curve_of(trace.times, each) for stage, each in work.items()},
        largest * server.concurrency,
        largest,
        {stage: fit_arrivals(trace.times, each) for stage, each in work.items() if modelled},
    )


def place(
    demands: Sequence[TenantDemand],
    method: Method,
    choices: Choices,
    progress: Progress = lambda *_: None,
) -> Placement:
    placement = Placement(method, choices.most_servers, choices.fast)
    new, displaced = {tenant.name: tenant for tenant in demands}, []
    for names in choices.earlier.servers if choices.earlier else ():
        displaced += placement.keep([new.pop(name) for name in names if name in new])
    arriving = [*displaced, *new.values()]
    for number, tenant in enumerate(arriving):
        progress(f"Placing {tenant.name}", number / len(arriving))
        placement.arrive(tenant)
    if (tries := choices.repack_tries) and not choices.earlier:
        repack(placement, tries, lambda n: progress(f"Below {placement.used} servers?", n / tries))
        # What made the placement tighter may have made room for those who were refused.
        for name in list(placement.rejected):
            del placement.rejected[name]
            placement.arrive(new[name])
    return placement


def _listens(file: PlanFile, earlier: Earlier | None) -> dict[str, str]:
    """A server knows a tenant by its port or its token, so one with neither is given a port."""
    listens = {name: entry.listen for name, entry in file.tenants.items() if entry.listen}
    given = {listen.rpartition(":")[2] for listen in listens.values()}
    bare = [name for name, entry in file.tenants.items() if not (entry.listen or entry.token_env)]
    for name in bare:
        if earlier and (had := earlier.listens.get(name)) and had.rpartition(":")[2] not in given:
            listens[name] = had
    # A departed tenant's clients may still call its port, and must not reach a newcomer's keys.
    given |= {each.rpartition(":")[2] for each in (earlier.listens.values() if earlier else ())}
    ports = (port for port in itertools.count(FIRST_PORT) if str(port) not in given)
    return listens | {name: f"127.0.0.1:{next(ports)}" for name in bare if name not in listens}
