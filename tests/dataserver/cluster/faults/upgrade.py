"""A rolling upgrade under the fault run's load and checker. `make upgrade` runs it."""

import asyncio
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import click

from microfuge.dataserver.cluster.state import PROTOCOL
from microfuge.stores.dataserver.backup import restore
from tests.dataserver.cluster.faults.kinds import dropped
from tests.dataserver.cluster.faults.run import NODES, Run, run_and_report

FIRST_RELEASE = "e8d7fc3"
ROOT = Path(__file__).parents[4]
# These commands use no compiled module, but the entry point imports the other commands too.
LAUNCHER = """
import importlib, sys
sys.path.insert(0, sys.argv.pop(1))
name = sys.argv.pop(1)
module = importlib.import_module(f"microfuge.cli.{name}")
assert module.__file__.startswith(sys.path[0]), module.__file__
getattr(module, name)()
"""


class Upgrade(Run):
    """Its steps are faults, `controller0` or `node0` and so on to upgrade one, and `backup`."""

    def __init__(self, folder, seed, old_source):
        self._old = sys.executable, "-c", LAUNCHER, old_source
        super().__init__(folder, seed, say=click.echo, program=self._old)

    async def inflict(self, name):
        processes = {each.name: each for each in (*self.cluster.controllers, *self.cluster.nodes)}
        if name in processes:
            await self._upgrade(processes[name])
        elif name == "backup":
            await self._back_up()
        else:
            await super().inflict(name)

    async def _upgrade(self, process):
        await self.cluster.settled()
        process.signal(signal.SIGTERM)
        if is_node := process in self.cluster.nodes:
            name = self.name_of(number := self.cluster.nodes.index(process))
            await dropped(self, number)
            assert (await self.cluster.until(bool, "answer")).registered[name].protocol == 1
        else:
            await self.linger()
        await process.kill()
        process.command = [*self.program, *process.command[len(self._old) :]]
        await self.revive()
        survey = await self.cluster.settled()
        assert not is_node or survey.registered[name].protocol == PROTOCOL

    async def _back_up(self):
        """The checker reads the restored records back, with all the others."""
        file, store = self.cluster.folder / "a.backup", self.stores["a"]
        async with self.load.paused():
            command = *self._old, "backup", "--store", self.cluster.url("a"), file
            assert await (await asyncio.create_subprocess_exec(*command)).wait() == 0
            records = [key async for key, _ in store.scan()]
            await asyncio.gather(*(store.delete(key) for key in records if b"ballast" in key))
            assert await restore(store, file) == len(records)


@click.command(context_settings={"show_default": True})
@click.option("--commit", default=FIRST_RELEASE, help="The release to start from.")
@click.option("--nodes-first", is_flag=True, help="Upgrade the controllers last.")
@click.option("--seed", default=1)
def main(commit, nodes_first, seed):
    """Upgrade a cluster a process at a time, and check that its history is linearizable."""
    controllers = ["controller0", "controller1"]
    nodes = [f"node{number}" for number in range(NODES)]
    nodes.insert(NODES // 2, "kill")
    steps = [*nodes, *controllers] if nodes_first else [*controllers, *nodes]
    with tempfile.TemporaryDirectory() as source:
        archive = subprocess.run(["git", "-C", ROOT, "archive", commit], stdout=subprocess.PIPE)
        if archive.returncode:
            raise click.ClickException(f"this needs a clone whose history has {commit}")
        subprocess.run(["tar", "-x", "-C", source], input=archive.stdout, check=True)
        run_and_report(lambda folder: Upgrade(folder, seed, source), seed, [*steps, "backup"])


if __name__ == "__main__":
    main()
