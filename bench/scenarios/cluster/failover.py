"""How long a node's partitions take no writes after it dies."""

import asyncio
import contextlib
import itertools
import random
import signal
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from microfuge.bench.scenarios.cluster.harness import Cluster
from microfuge.bench.scenarios.harness.runner import Progress
from microfuge.core.errors import MicroFugeError, StoreError
from microfuge.dataserver import require_plyvel
from microfuge.dataserver.cluster.state import partition_of
from microfuge.report.model import Report, Table
from microfuge.report.spread import spread
from microfuge.stores import Store, open_store

NODES = 4
PAUSE_SECONDS = 0.1
GIVE_UP_SECONDS = 60.0
CASES = {
    "kill": "kill -9",
    "freeze": "SIGSTOP, as a dead machine",
    "with-controller": "kill -9, and the controller too",
    "stop": "SIGTERM",
}


class _Writer:
    """Counts upwards in one partition."""

    def __init__(self, store: Store, key: bytes) -> None:
        self.acknowledged = self.failures = 0
        self.spans: list[tuple[float, float]] = []
        """When each acknowledged write began and ended."""
        self._store, self._key = store, key

    async def run(self, delay: float) -> None:
        await asyncio.sleep(delay)
        for count in itertools.count(1):
            began = time.monotonic()
            try:
                await self._store.put(self._key, b"%d" % count)
            except StoreError:
                self.failures += 1
                continue
            self.acknowledged = count
            self.spans.append((began, time.monotonic()))
            await asyncio.sleep(PAUSE_SECONDS)

    async def resumed(self, since: float) -> float:
        """Return how long after `since` a write that began after it was acknowledged."""
        while not (self.spans and self.spans[-1][0] > since):
            if time.monotonic() > since + GIVE_UP_SECONDS:
                raise MicroFugeError(f"writes did not resume in {GIVE_UP_SECONDS:g} s")
            await asyncio.sleep(0.05)
        return next(ended for began, ended in self.spans if began > since) - since

    async def has_lost_a_write(self) -> bool:
        least = self.acknowledged
        record = await self._store.get(self._key)
        return int(record.value if record else 0) < least


@dataclass
class Failover:
    cases: Sequence[str]
    repeats: int
    seed: int = 1
    progress: Progress = field(default_factory=Progress)

    async def run(self) -> Report:
        require_plyvel()
        self.progress.total = len(self.cases) * self.repeats
        report = Report(
            "A node of a cluster dies",
            f"{NODES} nodes and two controllers with the default settings, and one etcd, on"
            f" loopback. Each partition is written every {PAUSE_SECONDS:g} s. A run's time is that"
            " of its slowest partition, until a write sent after the death is acknowledged.",
        )
        rng, rows = random.Random(self.seed), []
        async with contextlib.AsyncExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="mfbench-"))
            cluster = Cluster(Path(folder), {})
            for _ in range(NODES):
                cluster.add_node()
            for _ in range(2):
                cluster.add_controller()
            await stack.enter_async_context(cluster.running())
            store = await stack.enter_async_context(open_store(cluster.url()))
            count = len((await cluster.settled()).map.partitions)
            writers = [_Writer(store, _key_in(number, count)) for number in range(count)]
            for writer in writers:
                stack.callback(asyncio.create_task(writer.run(rng.random() / 10)).cancel)
            for case in self.cases:
                failures, seconds, lost = sum(each.failures for each in writers), [], 0
                for _ in range(self.repeats):
                    self.progress.step(case)
                    await asyncio.sleep(1 + rng.random())
                    seconds.append(await _fail(cluster, case, rng.randrange(NODES), writers))
                    lost += sum([await each.has_lost_a_write() for each in writers])
                failures = sum(each.failures for each in writers) - failures
                rows.append([CASES[case], spread(seconds), str(failures), str(lost)])
                report.data[case] = {"seconds": seconds, "failed": failures, "lost": lost}
        columns = ["", "writes resume in s", "writes that failed", "partitions that lost one"]
        report.tables.append(Table(f"Over {self.repeats} deaths each", columns, rows))
        return report


async def _fail(cluster: Cluster, case: str, number: int, writers: Sequence[_Writer]) -> float:
    survey = await cluster.until(lambda survey: survey.controller, "elect a controller")
    node, name = cluster.nodes[number], survey.find(str(cluster.addresses[number]))
    elected = getattr(survey.controller, "process", None)
    victims = [node]
    if case == "with-controller":
        victims += [each for each in cluster.controllers if each.pid == elected]
    for each in victims:
        each.signal({"freeze": signal.SIGSTOP, "stop": signal.SIGTERM}.get(case, signal.SIGKILL))
    died_at = time.monotonic()
    seconds = max(await asyncio.gather(*(each.resumed(died_at) for each in writers)))
    await cluster.until(lambda s: not s.map.nodes[name].up, "notice a node's death")
    for each in victims:
        await each.kill()
    await cluster.start(*victims)
    await cluster.settled()
    return seconds


def _key_in(partition: int, count: int) -> bytes:
    keys = (b"mfbench:%d" % number for number in itertools.count())
    return next(key for key in keys if partition_of("default", key, count) == partition)
