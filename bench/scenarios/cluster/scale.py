"""A real controller and a real etcd, under the reports of many nodes that hold no data.

A stand-in deals with etcd through a node's own code: its lease, the map, reports and shares.
Its reports are simulated, and it says at once that it has made any copy that it is asked for.
"""

import asyncio
import contextlib
import gc
import itertools
import statistics
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from random import Random

from microfuge.bench.scenarios.cluster.harness import Cluster
from microfuge.bench.scenarios.harness.runner import Progress
from microfuge.bench.simulator.cluster_studies import Size, demand_of, simulated_entries
from microfuge.bench.simulator.pisces import Skew
from microfuge.core.errors import MicroFugeError
from microfuge.core.settings.cluster import ClusterSettings
from microfuge.dataserver.cluster import state
from microfuge.dataserver.cluster.controller.controller import REPLICAS
from microfuge.dataserver.cluster.etcd.client import Etcd, Put
from microfuge.dataserver.cluster.etcd.mirror import Mirror
from microfuge.dataserver.cluster.node.membership import Membership
from microfuge.dataserver.cluster.policy.planner import Planner, period_of
from microfuge.dataserver.cluster.replication.handshake import Identity
from microfuge.dataserver.cluster.state import ClusterMap, NodeInfo, Note, Partition, Registration
from microfuge.dataserver.cluster.tasks import Tasks, Trouble
from microfuge.report.model import Report, Table

DEMANDS, SAMPLES = 2, 3
"""Reports are drawn beforehand, so many of each demand, since drawing one round takes a second."""
SHIFT_SECONDS = 60.0
PARTS = 6
"""Of the run, each with a row, so that growth would show."""
START_SECONDS = 60.0


class _StandIn:
    def __init__(self, etcd: Etcd, identity: Identity, reports: Sequence[state.Report]) -> None:
        self.name = identity.node
        self.shared_at: list[float] = []
        self.times_down = 0
        self.tasks = Tasks()
        self._is_up = True
        self._reports = reports
        self._membership = Membership(etcd, identity, ClusterSettings().lease, None)
        self._shares = Mirror(etcd, state.SHARES + self.name, self._note_shares)

    async def start(self, period: float, delay: float) -> None:
        registration = Registration(address=f"{self.name}.invalid:1", protocol=state.PROTOCOL)
        await self._membership.join(registration, self._obey, self.tasks)
        self.tasks.keep(self._shares.follow)
        self.tasks.start(self._report(period, delay))

    def _note_shares(self) -> None:
        self.shared_at.append(time.monotonic())

    def _obey(self, new: ClusterMap) -> None:
        was_up, self._is_up = self._is_up, new.nodes[self.name].up
        self.times_down += was_up and not self._is_up
        for number, each in enumerate(new.partitions):
            if self.name in each.leaving:
                self._membership.note(Note(number, each.epoch, "left", self.name))
            elif each.primary == self.name and each.joining:
                self._membership.note(Note(number, each.epoch, "copied", each.joining))
            elif each.primary == self.name and each.successor:
                self._membership.note(Note(number, each.epoch, "yielded", self.name))

    async def _report(self, period: float, delay: float) -> None:
        trouble = Trouble()
        await asyncio.sleep(delay)
        for count in itertools.count():
            demand = int(time.monotonic() / SHIFT_SECONDS) % DEMANDS
            with trouble:
                await self._membership.report(self._reports[demand * SAMPLES + count % SAMPLES])
            await asyncio.sleep(period)


@dataclass
class Scale:
    size: Size
    seconds: float
    seed: int = 1
    progress: Progress = field(default_factory=Progress)

    @property
    def period(self) -> float:
        return period_of(self.size.tenants, self.size.nodes)

    async def run(self) -> Report:
        self.progress.total = PARTS + 2
        self.progress.step("starting")
        report = Report(
            "A controller and etcd at scale",
            "{:,} tenants, {:,} stand-in nodes and {:,} partitions,".format(*self.size)
            + " with one controller and one etcd on loopback. The reports are simulated, and all"
            f" demand shifts every {SHIFT_SECONDS:g} s. A round is the time from one set of shares"
            f" to the next, as a node sees them. Its period is {self.period:g} s.",
        )
        async with contextlib.AsyncExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="mfbench-"))
            cluster, nodes = await self._start(stack, Path(folder))
            parts = [await self._measure(cluster.client, nodes, number) for number in range(PARTS)]
            self.progress.step("a node dies")
            await nodes[0].tasks.__aexit__()
            died_at = time.monotonic()
            await cluster.until(lambda s: not s.map.nodes[nodes[0].name].up, "fail over", True)
            failover = time.monotonic() - died_at
        report.data |= {"period_seconds": self.period, "parts": parts, "failover_seconds": failover}
        columns = ["until s", "median round s", "slowest s", "etcd MB", "in use", "nodes dropped"]
        rows = [[f"{figure:.4g}" for figure in part.values()] for part in parts]
        title = f"A node that then died left the map in {failover:.1f} s"
        report.tables.append(Table(title, columns, rows))
        return report

    async def _start(
        self, stack: contextlib.AsyncExitStack, folder: Path
    ) -> tuple[Cluster, list[_StandIn]]:
        random, names = Random(self.seed), [f"{number:012x}" for number in range(self.size.nodes)]
        rates, tenants = demand_of(self.size)
        layout = Planner().place([()] * self.size.partitions, names, REPLICAS)
        drawn = []
        for _ in range(DEMANDS):
            skews = {name: Skew(range(len(layout)), len(layout), random) for name in rates}
            for _ in range(SAMPLES):
                entries = simulated_entries(layout, names, rates, skews, random, self.period)
                drawn.append(state.Report.under(state.REPORTS, entries))
        gc.freeze()  # Or a collection of these would outlast the stand-ins' leases.
        stack.callback(gc.unfreeze)

        cluster = Cluster(folder, {f"tenants.{n}": each._asdict() for n, each in tenants.items()})
        await stack.enter_async_context(cluster.client)
        stack.push_async_callback(cluster.etcd.kill)
        await cluster.start(cluster.etcd)
        first = ClusterMap(
            cluster="scale",
            serial=1,
            replicas=REPLICAS,
            nodes=dict.fromkeys(names, NodeInfo("", True)),
            partitions=tuple(Partition(1, each, target=each) for each in layout),
        )
        await cluster.client.commit({state.MAP: Put(first.encode())})
        nodes = []
        for name in names:
            etcd = await stack.enter_async_context(Etcd(cluster.client.place))
            identity = Identity(name, first.cluster, len(layout))
            nodes.append(node := _StandIn(etcd, identity, [each[name] for each in drawn]))
            await stack.enter_async_context(node.tasks)
            await node.start(self.period, random.uniform(0, self.period))
        stack.push_async_callback(cluster.add_controller().kill)
        await cluster.start(*cluster.controllers)
        give_up_at = time.monotonic() + START_SECONDS
        while min(len(node.shared_at) for node in nodes) < 2:  # The first came of no reports.
            if time.monotonic() > give_up_at:
                raise MicroFugeError(f"the controller gave no shares in {START_SECONDS:g} s")
            await asyncio.sleep(0.1)
        return cluster, nodes

    async def _measure(self, etcd: Etcd, nodes: list[_StandIn], number: int) -> dict[str, float]:
        self.progress.step("rounds")
        began, sizes = time.monotonic(), []
        while time.monotonic() < began + self.seconds / PARTS:
            await asyncio.sleep(min(1, self.seconds / PARTS))
            status = await etcd.call("maintenance/status", {}, START_SECONDS)
            sizes.append((int(status["dbSize"]), int(status["dbSizeInUse"])))
        # A round that has not ended counts too, or a controller that had stopped would look good.
        now = time.monotonic()
        rounds = [b - a for n in nodes for a, b in itertools.pairwise(n.shared_at) if b > began]
        latest = [node.shared_at[-1] - node.shared_at[-2] for node in nodes]
        waits = [now - node.shared_at[-1] for node in nodes]
        file_bytes, used_bytes = map(max, zip(*sizes, strict=True))
        return {
            "until_seconds": self.seconds * (number + 1) / PARTS,
            "median_round_seconds": statistics.median(rounds or latest),
            "slowest_round_seconds": max(rounds + latest + waits),
            "etcd_megabytes": file_bytes / 2**20,
            "etcd_megabytes_in_use": used_bytes / 2**20,
            "nodes_dropped": sum(node.times_down for node in nodes),
        }
