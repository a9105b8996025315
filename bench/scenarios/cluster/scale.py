"""A real controller and a real etcd, under the reports of many nodes that hold no data.

A stand-in deals with etcd through a node's own code: its lease, the map, reports and shares.
Its reports are simulated, and it says at once that it has made any copy that it is asked for.
"""

import asyncio
import contextlib
import statistics
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count, pairwise
from pathlib import Path
from random import Random

from aiohttp import ClientSession

from microfuge.bench.scenarios.cluster.harness import Cluster
from microfuge.bench.scenarios.harness import linux, processes
from microfuge.bench.scenarios.harness.runner import Progress
from microfuge.bench.simulator.cluster_studies import Size, demand_of, simulated_entries
from microfuge.bench.simulator.pisces import Skew
from microfuge.core.errors import MicroFugeError
from microfuge.core.settings.cluster import ClusterSettings
from microfuge.core.units import Address
from microfuge.dataserver.cluster import state
from microfuge.dataserver.cluster.controller.controller import REPLICAS
from microfuge.dataserver.cluster.etcd.client import Etcd, Put
from microfuge.dataserver.cluster.etcd.mirror import Mirror
from microfuge.dataserver.cluster.node.membership import Membership
from microfuge.dataserver.cluster.policy.demand import PERIOD_SECONDS
from microfuge.dataserver.cluster.policy.planner import Planner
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
LOOK_SECONDS = 0.5
"""Between looks at etcd's size and the controller's timer, which is several times a round."""

ROUND_COLUMNS = {
    "until_seconds": "until s",
    "rounds_due": "rounds due",
    "rounds_seen": "seen",
    "median_round_seconds": "median s",
    "slowest_round_seconds": "slowest s",
    "longest_wait_seconds": "longest wait s",
    "controller_cores": "cores",
    "nodes_dropped": "nodes dropped",
}
SIZE_COLUMNS = {
    "until_seconds": "until s",
    "etcd_megabytes": "database",
    "etcd_megabytes_in_use": "of it in use",
    "etcd_folder_megabytes": "folder, with its log",
    "etcd_memory_megabytes": "memory",
}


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

    async def start(self, delay: float) -> None:
        registration = Registration(address=f"{self.name}.invalid:1", protocol=state.PROTOCOL)
        await self._membership.join(registration, self._obey, self.tasks)
        self.tasks.keep(self._shares.follow)
        self.tasks.start(self._report(delay))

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

    async def _report(self, delay: float) -> None:
        trouble = Trouble()
        await asyncio.sleep(delay)
        for number in count():
            demand = int(time.monotonic() / SHIFT_SECONDS) % DEMANDS
            with trouble:
                await self._membership.report(self._reports[demand * SAMPLES + number % SAMPLES])
            await asyncio.sleep(PERIOD_SECONDS)


class _Observer:
    def __init__(self, cluster: Cluster, nodes: list[_StandIn], http: ClientSession) -> None:
        self.rounds: list[float] = []
        """The seconds that each took."""
        self._cluster, self._nodes, self._http = cluster, nodes, http

    async def watch(self, until: float) -> dict[str, float]:
        """Return the figures of the time from now until then."""
        controller, nodes = self._cluster.controllers[0].pid, self._nodes
        began, cpu_before = time.monotonic(), linux.cpu_seconds(controller)
        known, sizes = len(self.rounds), []
        while True:
            if (seconds := await self._latest_round()) not in self.rounds[-1:]:
                self.rounds.append(seconds)
            sizes.append(await self._etcd_megabytes())
            await asyncio.sleep(min(LOOK_SECONDS, until - time.monotonic()))
            if (now := time.monotonic()) >= until:
                break
        rounds = self.rounds[known:] or self.rounds[-1:]
        # A wait that has not ended counts too, or a controller that had stopped would look good.
        waits = (b - a for n in nodes for a, b in pairwise([*n.shared_at, now]) if b > began)
        return {
            "rounds_due": round((now - began) / PERIOD_SECONDS),
            "rounds_seen": min(sum(at > began for at in node.shared_at) for node in nodes),
            "median_round_seconds": statistics.median(rounds),
            "slowest_round_seconds": max(rounds),
            "longest_wait_seconds": max(waits),
            "controller_cores": (linux.cpu_seconds(controller) - cpu_before) / (now - began),
            "nodes_dropped": sum(node.times_down for node in nodes),
        } | {name: round(max(each[name] for each in sizes), 1) for name in sizes[0]}

    async def _latest_round(self) -> float:
        async with self._http.get("/metrics.json") as response:
            return float((await response.json())["microfuge_controller_round_seconds"][0]["value"])

    async def _etcd_megabytes(self) -> dict[str, float]:
        status = await self._cluster.client.call("maintenance/status", {}, START_SECONDS)
        folder_bytes = 0
        for file in (self._cluster.folder / "etcd").glob("member/*/*"):
            with contextlib.suppress(FileNotFoundError):  # etcd has just dropped it.
                folder_bytes += file.stat().st_size
        return {
            "etcd_megabytes": int(status["dbSize"]) / 2**20,
            "etcd_megabytes_in_use": int(status["dbSizeInUse"]) / 2**20,
            "etcd_folder_megabytes": folder_bytes / 2**20,
            "etcd_memory_megabytes": linux.resident_mb(self._cluster.etcd.pid),
        }


@dataclass
class Scale:
    size: Size
    seconds: float
    seed: int = 1
    progress: Progress = field(default_factory=Progress)

    async def run(self) -> Report:
        linux.require_linux()
        self.progress.total = PARTS + 2
        self.progress.step("starting")
        report = Report(
            "A controller and etcd at scale",
            "{:,} tenants, {:,} stand-in nodes and {:,} partitions,".format(*self.size)
            + " with one controller, and one etcd with its default settings, on loopback. The"
            f" reports are simulated, and all demand shifts every {SHIFT_SECONDS:g} s. A round"
            " reads the reports, plans and writes the shares, and is timed by the controller. The"
            " nodes count the rounds that they have seen, and their longest wait for new shares.",
        )
        async with contextlib.AsyncExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="mfbench-"))
            admin = processes.free_address()
            cluster, nodes = await self._start(stack, Path(folder), admin)
            http = await stack.enter_async_context(ClientSession(f"http://{admin}"))
            observer, began = _Observer(cluster, nodes, http), time.monotonic()
            parts = []
            for number in range(1, PARTS + 1):
                self.progress.step("rounds")
                until = self.seconds * number / PARTS
                parts.append({"until_seconds": until} | await observer.watch(began + until))
            self.progress.step("a node dies")
            await nodes[0].tasks.__aexit__()
            died_at = time.monotonic()
            await cluster.until(lambda s: not s.map.nodes[nodes[0].name].up, "fail over", True)
            failover = time.monotonic() - died_at
        median, slowest = statistics.median(observer.rounds), max(observer.rounds)
        report.data |= {
            "period_seconds": PERIOD_SECONDS,
            "median_round_seconds": median,
            "slowest_round_seconds": slowest,
            "parts": parts,
            "failover_seconds": failover,
        }
        rounds = f"Rounds of {PERIOD_SECONDS:g} s: median {median:.2f} s, slowest {slowest:.2f} s"
        for title, columns in ((rounds, ROUND_COLUMNS), ("etcd at its largest, MB", SIZE_COLUMNS)):
            rows = [[f"{round(part[name], 2):g}" for name in columns] for part in parts]
            report.tables.append(Table(title, list(columns.values()), rows))
        report.tables.append(Table("A node dies", ["s to leave the map"], [[f"{failover:.1f}"]]))
        return report

    async def _start(
        self, stack: contextlib.AsyncExitStack, folder: Path, admin: Address
    ) -> tuple[Cluster, list[_StandIn]]:
        random, names = Random(self.seed), [f"{number:012x}" for number in range(self.size.nodes)]
        rates, tenants = demand_of(self.size)
        layout = Planner().place([()] * self.size.partitions, names, REPLICAS)
        drawn = []
        for _ in range(DEMANDS):
            skews = {name: Skew(range(len(layout)), len(layout), random) for name in rates}
            for _ in range(SAMPLES):
                entries = simulated_entries(layout, names, rates, skews, random)
                drawn.append(state.Report.under(state.REPORTS, entries))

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
            await node.start(random.uniform(0, PERIOD_SECONDS))
        stack.push_async_callback(cluster.add_controller("--admin", admin).kill)
        await cluster.start(*cluster.controllers)
        give_up_at = time.monotonic() + START_SECONDS
        while min(len(node.shared_at) for node in nodes) < 2:  # The first came of no reports.
            if time.monotonic() > give_up_at:
                raise MicroFugeError(f"the controller gave no shares in {START_SECONDS:g} s")
            await asyncio.sleep(0.1)
        return cluster, nodes
