"""`microfuge bench scenario call-cost`."""

from typing import Any

import click

from microfuge.bench.scenarios.call_cost.scenario import CASES, CallCost
from microfuge.cli.bench.common import names_option, report_options
from microfuge.cli.bench.running import carry_out
from microfuge.cli.options import option
from microfuge.core.units import number


@click.command("call-cost")
@names_option("--cases", CASES)
@option("--seconds", type=number(0.01, 10), default="0.5", metavar="N", help="Of each run.")
@option("--repeats", type=click.IntRange(1, 100), default=5, help="Interleaved runs of each.")
@report_options
def call_cost(cases: list[str], seconds: float, repeats: int, **options: Any) -> None:
    """Processor time for each call, beside twemproxy; and a gateway whose own core is full."""
    carry_out(CallCost(cases, seconds, repeats), options)
