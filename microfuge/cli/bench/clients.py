"""`microfuge bench scenario clients`."""

from typing import Any

import click

from microfuge.bench.scenarios.cache.clients import Clients
from microfuge.cli.bench.common import report_options
from microfuge.cli.bench.running import carry_out, keep_awake_option
from microfuge.cli.options import option


@click.command()
@option("--seconds", type=click.FloatRange(0.01, 60), default=1.0, help="Measured in each run.")
@option("--repeats", type=click.IntRange(1, 100), default=7, help="Runs of each client.")
@keep_awake_option
@report_options
def clients(seconds: float, repeats: int, **options: Any) -> None:
    """Our Python clients beside pymemcache, aiomcache and emcache."""
    carry_out(Clients(seconds, repeats), options)
