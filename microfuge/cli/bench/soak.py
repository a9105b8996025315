"""`microfuge bench scenario soak`."""

from typing import Any

import click

from microfuge.cli.bench.common import report_options
from microfuge.cli.bench.running import carry_out
from microfuge.cli.options import option
from microfuge.core.errors import MicroFugeError


@click.command()
@option("--seconds", type=click.IntRange(1, 86400), default=1200, help="How long the load runs.")
@report_options
def soak(seconds: int, **options: Any) -> None:
    """Look for wrong values, lost writes and leaks in a gateway, under faults and reloads."""
    from microfuge.bench.scenarios.soak.scenario import Soak  # aiohttp is slow to load

    carry_out(scenario := Soak(seconds), options)
    if scenario.failures:
        raise MicroFugeError(f"the soak failed: {'; '.join(scenario.failures)}")
