"""Four nodes and two controllers under load, through a list of faults.

The seed fixes the faults, their victims' numbers and each caller's choices, but not the timing.
"""

import asyncio
import contextlib
import json
import random
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import click
import uvloop

from microfuge.bench.scenarios.cluster.harness import Cluster
from microfuge.bench.scenarios.harness.processes import free_address
from microfuge.clients import open_store
from microfuge.core.errors import MicroFugeError
from microfuge.dataserver.cluster.state import partition_of
from tests.dataserver.cluster.faults import disks, history
from tests.dataserver.cluster.faults.kinds import FAULTS
from tests.dataserver.cluster.faults.load import TENANTS, Load
from tests.dataserver.cluster.faults.network import ETCD, Network

NODES, WORKERS, PARTITIONS = 4, 12, 8
SETTINGS = {
    "cluster": {
        "lease": "2s",
        "partitions": PARTITIONS,
        "copy_rate": "512KB",
        "replace_after": "8s",
    },
    **{f"tenants.{name}": {} for name in TENANTS},
}
NEVER_LOGGED = "Traceback", "outvoted", "no majority"
"""The scrub runs all the time here, and no fault should leave it a record to change."""


class Findings(NamedTuple):
    calls: Counter
    """By "read" or "write", and outcome."""
    violations: list
    troubles: list
    """Where the run got stuck, or a check failed, and the logs that say what none should."""


class Run:
    def __init__(self, folder, seed, bug=None, say=lambda text: None, program=None):
        self.program = (
            sys.executable,
            "-m",
            "tests.dataserver.cluster.faults.planted",
            bug or "none",
        )
        self.cluster = Cluster(folder, SETTINGS, program or self.program)
        self.troubled = None
        """The node whose disk is at fault while a second fault runs."""
        self.network = Network()
        self.rng = random.Random(seed)
        self.load = Load(seed)
        self._say = say
        self._stage = "the start"

    async def through(self, faults):
        troubles = []
        try:
            await self._break(faults)
        except* (TimeoutError, MicroFugeError, AssertionError) as stuck:
            troubles.append(f"failed at {self._stage}: {stuck.exceptions[0]!r}")
        finally:
            self._save()
        calls, logs = self.load.calls, self.cluster.folder.glob("*.log")
        for log in logs:
            troubles += [f"{log} says {x!r}" for x in NEVER_LOGGED if x in log.read_text()]
        kinds = (("read" if call.kind == "get" else "write", call.outcome) for call in calls)
        return Findings(Counter(kinds), history.check(calls), troubles)

    async def _break(self, faults):
        """Each fault may begin while the cluster is still recovering from the last."""
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(self.network.close)
            await self._build()
            await stack.enter_async_context(self.cluster.running())
            self._learn_names()
            routed = [await self._stores(stack, self.cluster.url) for _ in range(2)]
            self.stores = routed[0]
            direct = [await self._stores(stack, self._direct(n)) for n in range(NODES)]
            await self.load.add_ballast(routed[0])
            async with asyncio.TaskGroup() as group:
                work = [self.load.work(routed[n % 2], n) for n in range(WORKERS)]
                work += [self.load.probe(each, f"node{n}") for n, each in enumerate(direct)]
                callers = [group.create_task(each) for each in work]
                for name in faults:
                    await self.writes_flow()
                    self._begin(name)
                    await self.inflict(name)
                await self.writes_flow()
                for caller in callers:
                    caller.cancel()
            await self._read_everything(direct)

    async def inflict(self, name):
        """One fault, or a pair such as `full-disk+old-etcd`."""
        first, _, second = name.partition("+")
        if second and first in disks.LASTING:
            async with disks.LASTING[first](self):
                await FAULTS[second](self)
        else:
            for each in filter(None, (first, second)):
                await FAULTS[each](self)

    def pick(self):
        return self.rng.randrange(NODES)

    def name_of(self, number):
        return (self.cluster.folder / f"node{number}" / "NODE").read_text().split()[-1]

    async def linger(self):
        """Let writes be acknowledged while the fault lasts."""
        await asyncio.sleep(self.rng.uniform(0.4, 0.8))

    async def revive(self):
        everyone = (self.cluster.etcd, *self.cluster.controllers, *self.cluster.nodes)
        await self.cluster.start(*(each for each in everyone if not each.pid))
        self._learn_names()

    def _begin(self, stage):
        self._stage = stage
        self._say(f"{self.load.now():7.1f} s  {stage}")

    async def _build(self):
        for number in range(NODES):
            front = await self.network.relay(address := free_address(), number)
            etcd = await self.network.relay(self.cluster.etcd_address, ETCD, number)
            self.cluster.add_node("--advertise", front, "--etcd", f"http://{etcd}", address=address)
        for _ in range(2):
            self.cluster.add_controller()

    def _learn_names(self):
        self.network.numbers |= {self.name_of(number): number for number in range(NODES)}

    def _direct(self, number):
        def url(tenant):
            login = self.cluster.url(tenant).partition("://")[2].partition("@")[0]
            return f"dataserver://{login}@{self.cluster.addresses[number]}"

        return url

    async def _stores(self, stack, url):
        return {name: await stack.enter_async_context(open_store(url(name))) for name in TENANTS}

    async def writes_flow(self, seconds=60):
        """Wait for a put to every partition, so that a stuck cluster cannot pass."""
        calls, seen, waiting = self.load.calls, len(self.load.calls), set(range(PARTITIONS))
        async with asyncio.timeout(seconds):
            while waiting:
                await asyncio.sleep(0.05)
                written = (c for c in calls[seen:] if c.kind == "put" and c.outcome == history.OK)
                waiting -= {_partition(call.key) for call in written}
                seen = len(calls)

    async def _read_everything(self, direct):
        """Each key, from each of its replicas."""
        await self.cluster.settled()
        self._begin("reading everything back")
        keys = sorted({call.key for call in self.load.calls})

        async def read(key):
            async with asyncio.timeout(60):
                left = set(current.partitions[_partition(key)].replicas)
                while left:
                    number = self.network.numbers[name := min(left)]
                    call = await self.load.call(direct[number], "get", key, via=f"node{number}")
                    if call.outcome == history.OK:
                        left.remove(name)
                    else:
                        replicas = (await self.cluster.settled()).map.partitions[_partition(key)]
                        left &= {*replicas.replicas}

        for start in range(0, len(keys), 200):
            current = (await self.cluster.settled()).map
            await asyncio.gather(*map(read, keys[start : start + 200]))

    def _save(self):
        with (self.cluster.folder / "history.jsonl").open("w") as file:
            file.writelines(json.dumps(call._asdict()) + "\n" for call in self.load.calls)


def run_and_report(make_run, seed, faults):
    """For a command, which fails if the run does."""
    folder = Path(tempfile.mkdtemp(prefix="microfuge-faults-"))
    click.echo(f"Seed {seed}. If the run fails, its logs and history stay in {folder}.")

    async def run():
        return await make_run(folder).through(faults)

    found = uvloop.run(run())
    for (kind, outcome), count in sorted(found.calls.items()):
        click.echo(f"{count:9,} {kind}s {outcome}")
    for line in [*found.violations[:10], *found.troubles]:
        click.echo(line)
    click.echo(f"{len(faults)} faults, and {len(found.violations)} keys with a violation.")
    if found.violations or found.troubles:
        sys.exit(1)
    shutil.rmtree(folder)


def _partition(key):
    return partition_of(key[0], key.encode(), PARTITIONS)
