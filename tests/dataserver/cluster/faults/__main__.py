import random
import shutil
import sys
import tempfile
from pathlib import Path

import click
import uvloop

from tests.dataserver.cluster.faults.kinds import FAULTS
from tests.dataserver.cluster.faults.planted import BUGS
from tests.dataserver.cluster.faults.run import Run


@click.command(context_settings={"show_default": True})
@click.option("--seed", type=int, help="[default: a random one]")
@click.option("--rounds", default=3, help="Each has every fault once, in a seeded order.")
@click.option("--fault", "names", type=click.Choice(FAULTS), multiple=True, help="Only these.")
@click.option("--plant", type=click.Choice(BUGS), help="A bug for the checker to catch.")
def main(seed, rounds, names, plant):
    """Break a cluster under load, and check that its history is linearizable."""
    seed = random.randrange(10**6) if seed is None else seed
    rng, names = random.Random(seed), list(names or FAULTS)
    faults = [name for _ in range(rounds) for name in rng.sample(names, len(names))]
    folder = Path(tempfile.mkdtemp(prefix="microfuge-faults-"))
    click.echo(f"Seed {seed}. If the run fails, its logs and history stay in {folder}.")

    async def run():
        return await Run(folder, seed, plant, click.echo).through(faults)

    found = uvloop.run(run())
    for (kind, outcome), count in sorted(found.calls.items()):
        click.echo(f"{count:9,} {kind}s {outcome}")
    for line in [*found.violations[:10], *found.troubles]:
        click.echo(line)
    click.echo(f"{len(faults)} faults, and {len(found.violations)} keys with a violation.")
    if found.violations or found.troubles:
        sys.exit(1)
    shutil.rmtree(folder)


main()
