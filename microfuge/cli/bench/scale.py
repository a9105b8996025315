"""`microfuge bench scenario cluster-scale`."""

from typing import Any

import click

from microfuge.bench.scenarios.cluster.scale import Scale
from microfuge.bench.simulator.cluster_studies import Size
from microfuge.cli.bench.common import report_options
from microfuge.cli.bench.running import carry_out
from microfuge.cli.options import option
from microfuge.core.settings.cluster import MAX_PARTITIONS
from microfuge.core.units import number


@click.command("cluster-scale")
@option("--tenants", type=click.IntRange(2, 10_000), default=1000, help="Weighted 100:10:1.")
@option("--nodes", type=click.IntRange(4, 200), default=100, help="Stand-ins that hold no data.")
@option("--partitions", type=click.IntRange(1, MAX_PARTITIONS), default=256, help="Of the cluster.")
@option("--seconds", type=number(1, 1e6), default="120", metavar="N", help="Of rounds.")
@report_options
def scale(tenants: int, nodes: int, partitions: int, seconds: float, **options: Any) -> None:
    """Whether a large cluster's rounds fit their period, and etcd's size stays bounded."""
    carry_out(Scale(Size(tenants, nodes, partitions), seconds), options)
