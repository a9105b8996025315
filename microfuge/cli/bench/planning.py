"""`microfuge bench planning NAME`. The studies are imported late, since they need an extra."""

from pathlib import Path

import click

from microfuge.cli.bench.common import Outputs
from microfuge.cli.bench.simulate import json_option, seed_option
from microfuge.cli.options import option
from microfuge.cli.plan.commands import require_planner
from microfuge.core.units import parse_percentile

_file = click.argument("file", type=click.Path(path_type=Path))


@click.group()
def planning() -> None:
    """Measure `microfuge plan` on the tenants of a plan file."""
    require_planner()


@planning.command()
@_file
@option("--drawn", type=click.IntRange(0, 10_000), default=1000, help="Tenants in a second set.")
@seed_option
@json_option
def packing(file: Path, drawn: int, seed: int, json: Path | None) -> None:
    """Servers needed by each method and search, and by the usual rules for rate limits."""
    from microfuge.bench.simulator.planning.packing import packing_study

    outputs = Outputs(json)
    outputs.show(packing_study(file, drawn, seed))


@planning.command()
@_file
@option("--method", type=click.Choice(["compact", "worst-case"]), help="By default, both.")
@json_option
def bounds(file: Path, method: str | None, json: Path | None) -> None:
    """Replay worst-case plans through the production queue, and list every violation."""
    from microfuge.bench.simulator.planning.soundness import bounds_study

    outputs = Outputs(json)
    outputs.show(bounds_study(file, [method] if method else ["compact", "worst-case"]))


@planning.command()
@_file
@option("--percentile", type=parse_percentile, default="99.9", metavar="N", help="Of every goal.")
@option("--orders", type=click.IntRange(1, 1000), default=5, help="In which tenants are offered.")
@seed_option
@json_option
def admission(file: Path, percentile: float, orders: int, seed: int, json: Path | None) -> None:
    """Stochastic against worst-case admission, with a replay of each stochastic plan."""
    from microfuge.bench.simulator.planning.soundness import admission_study

    outputs = Outputs(json)
    outputs.show(admission_study(file, percentile, orders, seed))


@planning.command()
@option("--rows", type=click.IntRange(1000, 50_000_000), default=10_000_000, help="At most.")
@json_option
def length(rows: int, json: Path | None) -> None:
    """Time and memory as a trace grows."""
    from microfuge.bench.simulator.planning.length import length_study

    outputs = Outputs(json)
    outputs.show(length_study(rows))
