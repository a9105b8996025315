"""The commands that measure a cluster's shares, live and simulated."""

from typing import Any

import click

from microfuge.bench.scenarios.cluster.fairness import NODES, Fairness
from microfuge.bench.simulator.cluster_studies import SIZES, FairnessStudy, Size, round_study
from microfuge.bench.simulator.pisces import STEPS
from microfuge.cli.bench.common import Outputs, names_option, report_options
from microfuge.cli.bench.running import carry_out
from microfuge.cli.bench.simulate import json_option, seed_option
from microfuge.cli.options import option
from microfuge.core.settings.cluster import MAX_PARTITIONS
from microfuge.core.units import number

_SECONDS = number(0.1, 3600)
_COUNT = click.IntRange(1, 10_000)


@click.command("cluster-fairness")
@names_option("--steps", STEPS)
@option("--replicas", type=click.IntRange(2, NODES), default=3, help="In the last two steps.")
@option("--writes", type=number(0, 1), default="0", metavar="N", help="Their share of requests.")
@option("--warm-up", type=_SECONDS, default="30", metavar="N", help="Seconds before each run.")
@option("--seconds", type=_SECONDS, default="10", metavar="N", help="Of each run.")
@option("--after-shift", type=_SECONDS, default="30", metavar="N", help="Seconds to watch then.")
@option("--repeats", type=click.IntRange(1, 100), default=1, help="Each with the next seed.")
@option("--seed", default=1, help="The same seed gives the same demand.")
@report_options
def live(steps: list[str], replicas: int, writes: float, **options: Any) -> None:
    """Tenants' shares of a whole cluster, a mechanism at a time, and after a shift of demand."""
    rest = (options[name] for name in ("warm_up", "seconds", "after_shift", "repeats", "seed"))
    carry_out(Fairness(steps, replicas, writes, *rest), options)


@click.command("cluster-fairness")
@names_option("--steps", STEPS)
@option("--tenants", type=_COUNT, default=100, help="Weighted 100:10:1.")
@option("--nodes", type=click.IntRange(1, 200), default=20, help="In the cluster.")
@option("--warm-up", type=_SECONDS, default="50", metavar="N", help="Simulated seconds.")
@option("--seconds", type=_SECONDS, default="30", metavar="N", help="Measured after those.")
@option("--seeds", type=click.IntRange(1, 100), default=1, help="Runs of each step.")
@json_option
def simulated(steps: list[str], tenants: int, nodes: int, seeds: int, **options: Any) -> None:
    """Weighted shares of a large cluster, a mechanism at a time."""
    outputs = Outputs(options["json"])
    study = FairnessStudy(tenants, nodes, options["warm_up"], options["seconds"])
    outputs.show(study.report(steps, seeds))


@click.command("cluster-round")
@option(
    "--size",
    type=(_COUNT, click.IntRange(1, 200), click.IntRange(1, MAX_PARTITIONS)),
    multiple=True,
    metavar="TENANTS NODES PARTITIONS",
    help="Only these.  [default: up to 2000 100 256]",
)
@option("--rounds", type=click.IntRange(1, 1000), default=6, help="At each size.")
@seed_option
@json_option
def controller(size: tuple[tuple[int, int, int], ...], rounds: int, **options: Any) -> None:
    """How long a round takes the controller, as the cluster grows."""
    outputs = Outputs(options["json"])
    outputs.show(round_study([Size(*each) for each in size] or SIZES, rounds, options["seed"]))
