"""`microfuge bench simulate NAME`."""

from collections import Counter
from pathlib import Path
from typing import Any

import click

from microfuge.bench.simulator import mixes, studies
from microfuge.bench.workloads import BENCH_NEEDS, trace_operations
from microfuge.cli.bench.common import RATE, Outputs
from microfuge.cli.lazy import LazyGroup
from microfuge.cli.options import option
from microfuge.cli.traces import tell, trace_flags, trace_options
from microfuge.core.traces import read_trace
from microfuge.core.units import number

json_option = option("--json", type=click.Path(path_type=Path), help="Save every figure.")
seed_option = option("--seed", default=1, help="The same seed gives the same result.")
_COUNT = click.IntRange(1, 50_000_000)


_OF_CLUSTERS = {
    "cluster-fairness": "bench.fairness:simulated",
    "cluster-round": "bench.fairness:controller",
}


@click.group(cls=LazyGroup, lazy=_OF_CLUSTERS)
def simulate() -> None:
    """Run the servers' own policies under a virtual clock."""


@simulate.command()
@option("--seeds", type=click.IntRange(1, 100), default=3, help="Runs of each store.")
@option("--calls", type=click.IntRange(100, 10**7), default=10_000, help="Measured in each run.")
@json_option
def overload(seeds: int, calls: int, json: Path | None) -> None:
    """Admission at twice capacity, on many kinds of store."""
    outputs = Outputs(json)
    outputs.show(studies.overload_study(seeds, calls))


@simulate.command()
@option("--seeds", type=click.IntRange(1, 10_000), default=100, help="Random mixes.")
@json_option
def classes(seeds: int, json: Path | None) -> None:
    """Reads of unequal cost, on cores and on slots, beside careful pools."""
    outputs = Outputs(json)
    outputs.show(mixes.mixes_study(seeds))


@simulate.command()
@click.argument("traces", nargs=-1, type=click.Path(path_type=Path))
@option("--cache", type=number(1e-6, 1), default="0.1", metavar="N", help="Its share of a trace.")
@trace_flags(requests=400_000)
@seed_option
@json_option
def eviction(traces: tuple[Path, ...], cache: float, **options: Any) -> None:
    """Eviction rules on YCSB and on each of TRACES."""
    outputs = Outputs(options["json"])
    inputs = {}
    names = Counter(["YCSB", *(path.name for path in set(traces))])
    for path in dict.fromkeys(traces):
        trace = read_trace(path, trace_options(options), BENCH_NEEDS)
        if trace.writes:
            trace.warnings.append("this simulation takes each write as a use of its key, as a read")
        for line in trace.describe():
            tell(line)
        uses = [(each.key, each.size or 1) for each in trace_operations(trace)]
        name = path.name if names[path.name] == 1 else f"{path.parent}/{path.name}"
        inputs[name] = uses, max(int(cache * sum(dict(uses).values())), 1)
    inputs = {"YCSB": studies.ycsb_trace(options["seed"]), **inputs}
    outputs.show(studies.eviction_study(inputs, options["seed"]))


@simulate.command()
@click.argument("rates", nargs=-1, required=True, type=RATE)
@option("--records", type=_COUNT, default=12_000, help="In the store.")
@option("--cached", type=_COUNT, default=3600, help="Records that the cache holds.")
@seed_option
@json_option
def headline(rates: tuple[float, ...], records: int, cached: int, **options: Any) -> None:
    """The headline scenario at each of RATES, in reads a second."""
    outputs = Outputs(options["json"])
    outputs.show(studies.curve_study(rates, records, cached, options["seed"]))
