"""`microfuge bench simulate NAME`."""

import itertools
from pathlib import Path
from typing import Any

import click

from microfuge.bench.simulator import studies
from microfuge.bench.workloads import read_trace
from microfuge.bench.workloads.traces import FORMATS
from microfuge.cli.bench.common import RATE, Outputs
from microfuge.cli.options import option
from microfuge.core.errors import SettingsError
from microfuge.core.units import number

json_option = option("--json", type=click.Path(path_type=Path), help="Save every figure.")
seed_option = option("--seed", default=1, help="The same seed gives the same result.")
_COUNT = click.IntRange(1, 50_000_000)


@click.group()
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
@click.argument("traces", nargs=-1, type=click.Path(path_type=Path))
@option("--cache", type=number(1e-6, 1), default="0.1", metavar="N", help="Its share of a trace.")
@option("--format", type=click.Choice(FORMATS), help="Where a file's name does not say.")
@option("--requests", type=_COUNT, default=400_000, help="Taken from the start of each trace.")
@seed_option
@json_option
def eviction(traces: tuple[Path, ...], cache: float, requests: int, **options: Any) -> None:
    """Eviction rules on YCSB and on each of TRACES."""
    outputs = Outputs(options["json"])
    inputs = {}
    for path in traces:
        operations = itertools.islice(read_trace(path, options["format"]), requests)
        if not (trace := [(each.key, each.size or 1) for each in operations]):
            raise SettingsError(f"{path}: no requests")
        inputs[path.name] = trace, max(int(cache * sum(dict(trace).values())), 1)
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
