import itertools
import random

import click

from tests.dataserver.cluster.faults.disks import OF_DISKS
from tests.dataserver.cluster.faults.kinds import FAULTS
from tests.dataserver.cluster.faults.planted import BUGS
from tests.dataserver.cluster.faults.run import Run, run_and_report


@click.command(context_settings={"show_default": True})
@click.option("--seed", type=int, help="[default: a random one]")
@click.option("--rounds", default=3, help="Each has every fault once, in a seeded order.")
@click.option("--fault", "names", multiple=True, help=f"Only these, or A+B: {', '.join(FAULTS)}.")
@click.option("--pairs", is_flag=True, help="Each pair of the faults of disks and stored state.")
@click.option("--plant", type=click.Choice(BUGS), help="A bug for the checker to catch.")
def main(seed, rounds, names, pairs, plant):
    """Break a cluster under load, and check that its history is linearizable."""
    seed = random.randrange(10**6) if seed is None else seed
    if unknown := {part for name in names for part in name.split("+", 1)} - FAULTS.keys():
        raise click.BadParameter(f"there is no fault {min(unknown)}", param_hint="--fault")
    usual = map("+".join, itertools.combinations(OF_DISKS, 2)) if pairs else FAULTS
    rng, names = random.Random(seed), list(names or usual)
    faults = [name for _ in range(rounds) for name in rng.sample(names, len(names))]
    run_and_report(lambda folder: Run(folder, seed, plant, click.echo), seed, faults)


main()
