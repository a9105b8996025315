"""`microfuge bench scenario gateways`."""

from typing import Any

import click

from microfuge.bench.scenarios.feeds.scenario import CASES, Agreement
from microfuge.cli.bench.common import names_option, report_options
from microfuge.cli.bench.running import carry_out
from microfuge.cli.options import option


@click.command()
@names_option("--cases", CASES)
@option("--seconds", type=click.FloatRange(0.1, 600), default=7.0, help="Of each measurement.")
@option("--seed", default=1, help="The same seed causes the same faults.")
@report_options
def gateways(cases: list[str], seconds: float, seed: int, **options: Any) -> None:
    """How soon several gateways agree, also under faults; and listing a million keys."""
    carry_out(Agreement(cases, seconds, seed), options)
