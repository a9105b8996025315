"""Four nodes and two controllers under load, through a list of faults.

The seed fixes the faults, their victims' numbers and each caller's choices, but not the timing.
"""

import asyncio
import contextlib
import json
import random
import sys
from collections import Counter
from typing import NamedTuple

from microfuge.bench.scenarios.cluster.harness import Cluster
from microfuge.bench.scenarios.harness.processes import MICROFUGE, free_address
from microfuge.clients import open_store
from microfuge.core.errors import MicroFugeError
from microfuge.dataserver.cluster.state import partition_of
from tests.dataserver.cluster.faults import history
from tests.dataserver.cluster.faults.kinds import FAULTS
from tests.dataserver.cluster.faults.load import TENANTS, Load
from tests.dataserver.cluster.faults.network import ETCD, Network

NODES, WORKERS, PARTITIONS = 4, 12, 8
SETTINGS = {
    "cluster": {"lease": "2s", "partitions": PARTITIONS, "copy_rate": "512KB"},
    **{f"tenants.{name}": {} for name in TENANTS},
}


class Findings(NamedTuple):
    calls: Counter
    """By "read" or "write", and outcome."""
    violations: list
    troubles: list
    """Where the run got stuck, and the logs that hold a traceback."""


class Run:
    def __init__(self, folder, seed, bug=None, say=lambda text: None):
        planted = (sys.executable, "-m", "tests.dataserver.cluster.faults.planted", bug)
        self.cluster = Cluster(folder, SETTINGS, planted if bug else MICROFUGE)
        self.network = Network()
        self.rng = random.Random(seed)
        self._load = Load(seed)
        self._say = say
        self._stage = "the start"

    async def through(self, faults):
        troubles = []
        try:
            await self._break(faults)
        except* (TimeoutError, MicroFugeError) as stuck:
            troubles.append(f"stuck at {self._stage}: {stuck.exceptions[0]!r}")
        finally:
            self._save()
        calls, logs = self._load.calls, self.cluster.folder.glob("*.log")
        troubles += [f"{log} has a traceback" for log in logs if "Traceback" in log.read_text()]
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
            direct = [await self._stores(stack, self._direct(n)) for n in range(NODES)]
            await self._load.add_ballast(routed[0])
            async with asyncio.TaskGroup() as group:
                work = [self._load.work(routed[n % 2], n) for n in range(WORKERS)]
                work += [self._load.probe(each, f"node{n}") for n, each in enumerate(direct)]
                callers = [group.create_task(each) for each in work]
                for name in faults:
                    await self._writes_flow()
                    self._begin(name)
                    await FAULTS[name](self)
                await self._writes_flow()
                for caller in callers:
                    caller.cancel()
            await self._read_everything(direct)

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
        self._say(f"{self._load.now():7.1f} s  {stage}")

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

    async def _writes_flow(self):
        """Wait for a write to every partition, so that a stuck cluster cannot pass."""
        calls, seen, waiting = self._load.calls, len(self._load.calls), set(range(PARTITIONS))
        async with asyncio.timeout(60):
            while waiting:
                await asyncio.sleep(0.05)
                written = (c for c in calls[seen:] if c.kind != "get" and c.outcome == history.OK)
                waiting -= {_partition(call.key) for call in written}
                seen = len(calls)

    async def _read_everything(self, direct):
        """Each key, from each of its replicas."""
        await self.cluster.settled()
        self._begin("reading everything back")
        keys = sorted({call.key for call in self._load.calls})

        async def read(key):
            async with asyncio.timeout(60):
                left = set(current.partitions[_partition(key)].replicas)
                while left:
                    number = self.network.numbers[name := min(left)]
                    call = await self._load.call(direct[number], "get", key, via=f"node{number}")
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
            file.writelines(json.dumps(call._asdict()) + "\n" for call in self._load.calls)


def _partition(key):
    return partition_of(key[0], key.encode(), PARTITIONS)
