"""The simulator's published runs. Each returns a report."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from statistics import fmean

from microfuge.bench.simulator.eviction import Access, replay
from microfuge.bench.simulator.gateway import Read, SimulatedGateway
from microfuge.bench.simulator.overload import Case, Figures, read_of, simulate_overload
from microfuge.bench.simulator.store import ModelStore
from microfuge.bench.workloads import DEFAULT_MIX, DeadlineMix, Workload, run_operations
from microfuge.report.model import Report, Table, percent

SLOTS = (1, 4, 32)
CASES = [
    *(Case(slots, mean) for slots in SLOTS for mean in (0.001, 0.008, 0.03)),
    *(Case(slots, 0.008, "pareto") for slots in SLOTS),
    *(Case(slots, 0.008, slowdown=factor) for slots in SLOTS for factor in (3, 1 / 3)),
    Case(4, 0.008, slowdown=3, deadline_mean=0.008),
]


def overload_study(seeds: int, calls: int) -> Report:
    report = Report(
        "Twice capacity, then a fifth (simulated)",
        f"All misses. Deadlines scale with the store. Means of {seeds} seeds of {calls:,} calls.",
    )
    jobs = [(case, seed, calls) for case in CASES for seed in range(seeds)]
    with ProcessPoolExecutor() as pool:
        results = pool.map(simulate_overload, *zip(*jobs, strict=True))
        runs = {case: list(itertools.islice(results, seeds)) for case in CASES}
    rows = []
    for case, each in runs.items():
        mean = Figures(*map(fmean, zip(*each, strict=True)))
        shares = map(percent, (mean.late, mean.urgent_on_time, mean.calm_rejected))
        short = ", ".join(mean.shortfalls)
        rows.append([_name(case), f"{mean.goodput:.3f}", *shares, f"{mean.limit:.1f}", short])
    columns = ["store", "goodput", "late", "urgent on time", "calm rejected", "limit", "short of"]
    report.tables.append(Table("Goodput is on-time reads over capacity", columns, rows))
    report.data["cases"] = [
        asdict(case) | {"runs": [run._asdict() for run in each]} for case, each in runs.items()
    ]
    return report


def _name(case: Case) -> str:
    parts = [f"{case.slots} x {case.mean * 1000:g} ms"]
    if case.shape == "pareto":
        parts.append("heavy tail")
    if case.slowdown != 1:
        parts.append("then slower" if case.slowdown > 1 else "then faster")
    if case.deadline_mean:
        parts.append("same deadlines")
    return ", ".join(parts)


def ycsb_trace(seed: int) -> tuple[list[Access], int]:
    """Return YCSB's Zipfian over 100,000 keys, and a cache of 30% of them."""
    operations = run_operations(Workload(records=100_000, distribution="zipfian"), seed)
    return [(each.key, 1) for each in itertools.islice(operations, 600_000)], 30_000


def eviction_study(traces: Mapping[str, tuple[Sequence[Access], int]], seed: int) -> Report:
    report = Report(
        "Eviction alone (simulated)",
        "A miss is late when a log-normal call (median 25 ms, sigma 0.8) would be.",
    )
    rows = []
    for name, (trace, capacity) in traces.items():
        shares = {
            "LRU": replay(trace, capacity, DEFAULT_MIX, "lru"),
            "thesis": replay(trace, capacity, DEFAULT_MIX, "thesis"),
            "fixed weights": replay(trace, capacity, DEFAULT_MIX, "adaptive", measured=False),
            "adaptive": replay(trace, capacity, DEFAULT_MIX, "adaptive", seed=seed),
            "no deadlines": replay(trace, capacity, DeadlineMix(), "adaptive"),
        }
        cells = [f"{each.late * 100:.2f} / {each.misses * 100:.1f}" for each in shares.values()]
        saved = 1 - shares["adaptive"].late / (shares["LRU"].late or 1)
        rows.append([name, *cells, f"{saved:.1%}"])
        report.data[name] = {rule: each._asdict() for rule, each in shares.items()}
    columns = ["trace", *shares, "fewer late"]
    report.tables.append(Table("% of reads late / % of reads that miss the cache", columns, rows))
    return report


def curve_study(rates: Sequence[float], records: int, cache_items: int, seed: int) -> Report:
    """The live headline scenario's twin, to hold the simulator against it."""
    report = Report(
        "Missed deadlines against load (simulated)",
        f"YCSB C on {records:,} records, {cache_items:,} of them cached; a 4 x 8 ms store.",
    )
    rows = []
    for rate in rates:
        cells = [f"{rate:g}"]
        for name, ours in (("lru", False), ("microfuge", True)):
            gateway = SimulatedGateway(
                ModelStore(4, 0.008, seed=seed),
                cache_items=cache_items,
                eviction="adaptive" if ours else "lru",
                scheduled=ours,
                seed=seed,
            )
            reads = _ycsb_reads(records, seed)
            gateway.offer(reads, 400, 10 * cache_items / 400)  # light, so that no queue is left
            score = gateway.offer(reads, rate, 30)
            gateway.drain()
            figures = {"missed": score.share("late", "rejected"), "hits": score.share("hit")}
            report.data.setdefault(name, {})[f"{rate:g}"] = figures
            cells += map(percent, figures.values())
        rows.append(cells)
    columns = ["reads a second", "LRU missed", "LRU hits", "MicroFuge missed", "MicroFuge hits"]
    report.tables.append(Table("Over 30 s", columns, rows))
    return report


def _ycsb_reads(records: int, seed: int) -> Iterator[Read]:
    operations = run_operations(Workload(records=records, distribution="zipfian"), seed)
    return (read_of(each.key, DEFAULT_MIX) for each in operations)
