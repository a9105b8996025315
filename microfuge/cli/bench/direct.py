"""The scenarios of `DirectClient`."""

from typing import Any

import click

from microfuge.bench.scenarios.gateway.direct import Direct
from microfuge.bench.scenarios.gateway.faults import CASES, Faults
from microfuge.cli.bench.common import report_options, words
from microfuge.cli.bench.running import carry_out, keep_awake_option
from microfuge.cli.options import option
from microfuge.core.units import number


def _loads(text: str) -> list[float]:
    return [*map(number(0.01, 4), words(text))]


@click.command()
@option(
    "--loads", type=_loads, default="0.2,0.5", metavar="LIST", help="Shares of the total capacity."
)
@option("--seconds", type=click.IntRange(1, 3600), default=4, help="Measured in each run.")
@option("--repeats", type=click.IntRange(1, 100), default=3, help="Runs at each load.")
@keep_awake_option
@report_options
def replicas(loads: list[float], seconds: int, repeats: int, **options: Any) -> None:
    """Two-choice tickets beside random choice, with one slow replica."""
    carry_out(Direct(loads, seconds, repeats), options)


@click.command()
@option("--seconds", type=click.FloatRange(0.1, 600), default=2.0, help="How long a fault lasts.")
@report_options
def faults(seconds: float, **options: Any) -> None:
    """Kill and freeze a cache and a scheduler under load."""
    carry_out(Faults(CASES, seconds), options)
