"""`microfuge bench scenario cluster-failover`."""

from typing import Any

import click

from microfuge.bench.scenarios.cluster.failover import CASES, Failover
from microfuge.cli.bench.common import names_option, report_options
from microfuge.cli.bench.running import carry_out
from microfuge.cli.options import option


@click.command("cluster-failover")
@names_option("--cases", CASES)
@option("--repeats", type=click.IntRange(1, 100), default=3, help="Deaths of each kind.")
@option("--seed", default=1, help="The same seed kills the same nodes.")
@report_options
def failover(cases: list[str], repeats: int, seed: int, **options: Any) -> None:
    """How soon writes resume after a node of a cluster dies."""
    carry_out(Failover(cases, repeats, seed), options)
