"""A large cluster's shares, and what a round costs its controller."""

import itertools
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from random import Random
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from microfuge.bench.simulator.cluster import Reader, SimulatedCluster
from microfuge.bench.simulator.pisces import STEPS, Skew
from microfuge.dataserver.cluster import state
from microfuge.dataserver.cluster.controller.controller import REPLICAS
from microfuge.dataserver.cluster.controller.sharing import Sharing
from microfuge.dataserver.cluster.etcd.client import Entry
from microfuge.dataserver.cluster.policy.demand import PERIOD_SECONDS, Layout, Use
from microfuge.dataserver.cluster.policy.planner import Planner
from microfuge.dataserver.policy.provision import TenantQuota
from microfuge.report.model import Report, Table
from microfuge.report.spread import min_max_ratio, spread

IN_FLIGHT = {100: 512, 10: 128, 1: 64}
"""By weight."""
CAPACITY = 1000
PARTITIONS = 256
ROUND_CAPACITY = 20_000


def weights_of(tenants: int) -> list[int]:
    """In the thesis's proportions: 4 of weight 100 to 20 of weight 10 and 40 of weight 1."""
    heavy, middling = max(round(tenants / 16), 1), round(tenants * 5 / 16)
    return ([100] * heavy + [10] * middling + [1] * tenants)[:tenants]


@dataclass(frozen=True)
class FairnessStudy:
    tenants: int
    nodes: int
    warm_up: float
    seconds: float

    def report(self, steps: Sequence[str], seeds: int) -> Report:
        report = Report(
            "Shares of a large cluster (simulated)",
            f"{self.tenants} tenants weighted 100:10:1 on {self.nodes} nodes of {CAPACITY:,} reads"
            f" a second, with {PARTITIONS} partitions. Half of each weight push twice as hard. The"
            f" first four steps have one replica, and the others {REPLICAS}. Measured for"
            f" {self.seconds:g} s after {self.warm_up:g} s. The ratio is the least rate for a"
            " weight over the greatest.",
        )
        spans = (PARTITIONS, 16)
        jobs = list(itertools.product(spans, steps, range(1, seeds + 1)))
        with ProcessPoolExecutor() as pool:
            results = pool.map(self.run, *zip(*jobs, strict=True))
            for span in spans:
                runs = {step: list(itertools.islice(results, seeds)) for step in steps}
                forms = {"ratio": ".3f", "utilisation": ".1%", "copies": "g"}
                rows = [
                    [STEPS[step].label, *(spread([r[x] for r in each], forms[x]) for x in forms)]
                    for step, each in runs.items()
                ]
                title = f"Each tenant reads {span} partitions, by Zipf's law"
                columns = ["", "min-max ratio", "utilisation", "replicas copied"]
                report.tables.append(Table(title, columns, rows))
                report.data[f"{span} partitions"] = runs
        return report

    def run(self, span: int, name: str, seed: int) -> dict[str, Any]:
        weights = weights_of(self.tenants)
        readers = [Reader(w, IN_FLIGHT[w] * (1 + n % 2), span) for n, w in enumerate(weights)]
        cluster = SimulatedCluster(STEPS[name], readers, self.nodes, CAPACITY, PARTITIONS, seed)
        cluster.run(self.warm_up)
        rates = cluster.run(self.seconds)
        return {
            "ratio": min_max_ratio(rate / w for rate, w in zip(rates, weights, strict=True)),
            "utilisation": min(sum(rates) / (self.nodes * CAPACITY), 1),
            "copies": cluster.copies,
            "rates": rates,
        }


class Size(NamedTuple):
    tenants: int
    nodes: int
    partitions: int


SIZES = [
    Size(10, 4, 64),
    Size(100, 20, 256),
    Size(500, 100, 256),
    Size(1000, 25, 256),
    Size(1000, 100, 256),
    Size(1000, 100, 1024),
    Size(2000, 100, 256),
]


def round_study(sizes: Sequence[Size], rounds: int, seed: int) -> Report:
    report = Report(
        "One round of the controller (real code, simulated reports)",
        f"Tenants are weighted 100:10:1, a tenth of them have reservations, and together they fill"
        f" nodes of {ROUND_CAPACITY:,} reads a second. Each reads every partition by Zipf's law,"
        " and all shift halfway. A round decodes the reports, plans, encodes the shares and places"
        f" the partitions; etcd is left out. The period is {PERIOD_SECONDS:g} s.",
    )
    rows = []
    for size in sizes:
        runs = _time_rounds(size, rounds, seed)
        seconds = [each["seconds"] for each in runs]
        read, written = (median(each[x] for each in runs) for x in ("report_bytes", "share_bytes"))
        name = "{:,} tenants, {:,} nodes, {:,} partitions".format(*size)
        rows.append([name, spread(seconds, ".3f"), f"{read / 1024:,.0f}", f"{written / 1024:,.0f}"])
        report.data[name] = runs
    columns = ["", "seconds", "KB read", "KB written"]
    report.tables.append(Table(f"Over {rounds} rounds", columns, rows))
    return report


def demand_of(size: Size) -> tuple[dict[str, float], dict[str, TenantQuota]]:
    """The tenants' reads a second, which fill the nodes, and their quotas."""
    weights = weights_of(size.tenants)
    rates = {
        f"t{n}": weight * size.nodes * ROUND_CAPACITY / sum(weights)
        for n, weight in enumerate(weights)
    }
    tenants = {
        name: TenantQuota(weight, rates[name] / 2 if number % 10 == 0 else 0)
        for number, (name, weight) in enumerate(zip(rates, weights, strict=True))
    }
    return rates, tenants


def _time_rounds(size: Size, rounds: int, seed: int) -> list[dict[str, float]]:
    random, (rates, tenants) = Random(seed), demand_of(size)
    sharing, nodes = Sharing(Planner(), tenants), [f"n{n:03}" for n in range(size.nodes)]
    layout = sharing.planner.place([()] * size.partitions, nodes, REPLICAS)
    runs = []
    for number in range(rounds):
        if number in (0, rounds // 2):
            skews = {name: Skew(range(size.partitions), size.partitions, random) for name in rates}
        entries = simulated_entries(layout, nodes, rates, skews, random)
        started_at = time.perf_counter()
        shares = sharing.round(entries, PERIOD_SECONDS)
        layout = sharing.planner.place(layout, nodes, REPLICAS)
        runs.append(
            {
                "seconds": time.perf_counter() - started_at,
                "share_bytes": sum(map(len, shares.values())),
                "report_bytes": sum(len(entry.value) for entry in entries.values()),
            }
        )
    return runs


def simulated_entries(
    layout: Layout,
    nodes: Sequence[str],
    rates: dict[str, float],
    skews: dict[str, Skew[int]],
    random: Random,
) -> dict[str, Entry]:
    """The map, and reports whose counts vary as Poisson's do."""
    means = np.zeros((len(skews), len(layout)))
    for row, (name, skew) in zip(means, skews.items(), strict=True):
        row[skew] = np.array(skew.weights) * rates[name] * PERIOD_SECONDS / sum(skew.weights)
    means /= [len(holders) for holders in layout]
    generator = np.random.default_rng(random.getrandbits(64))
    reads: dict[str, dict[str, Use]] = {node: {} for node in nodes}
    for node in nodes:
        held = [partition for partition, holders in enumerate(layout) if node in holders]
        drawn = generator.poisson(means[:, held]) / PERIOD_SECONDS
        for name, each in zip(skews, drawn.tolist(), strict=True):
            if by_partition := {p: rate for p, rate in zip(held, each, strict=True) if rate}:
                reads[node][name] = Use(by_partition, 1, 1, 2 / ROUND_CAPACITY)
    documents: dict[str, state.Document] = {
        state.REPORTS + node: state.Report(
            capacity=ROUND_CAPACITY,
            reads=uses,
            writes={},
            queued={name: random.randrange(16) for name in uses},
        ).for_reader(state.PROTOCOL)
        for node, uses in reads.items()
    }
    documents[state.MAP] = state.ClusterMap(
        cluster="simulated",
        serial=1,
        replicas=REPLICAS,
        nodes=dict.fromkeys(nodes, state.NodeInfo("", True)),
        protocols=dict.fromkeys(nodes, state.PROTOCOL),
        partitions=tuple(state.Partition(1, tuple(each)) for each in layout),
    )
    return {name: Entry(document.encode(), 1, 1) for name, document in documents.items()}
