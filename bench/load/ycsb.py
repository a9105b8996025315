"""YCSB's text lines, which existing scripts can read."""

from collections.abc import Iterator

from microfuge.bench.load.latencies import Histogram, Latencies
from microfuge.bench.load.sample import Outcome
from microfuge.bench.load.tally import Tally
from microfuge.bench.workloads import Kind

_NAMES = {
    "mean": "AverageLatency(us)",
    "min": "MinLatency(us)",
    "max": "MaxLatency(us)",
    "p50": "50thPercentileLatency(us)",
    "p95": "95thPercentileLatency(us)",
    "p99": "99thPercentileLatency(us)",
    "p99.9": "99.9PercentileLatency(us)",
}


def ycsb_lines(tally: Tally, latencies: Latencies, elapsed: float) -> Iterator[str]:
    yield f"[OVERALL], RunTime(ms), {elapsed * 1000:.0f}"
    yield f"[OVERALL], Throughput(ops/sec), {tally.total / elapsed:.1f}"
    for kind in Kind:
        counts = tally.counts(kind=kind)
        if not counts.offered:
            continue
        yield from _latency_lines(kind, latencies.from_send[kind])
        returns = {
            "OK": counts.on_time + counts.late - tally.absent[kind],
            "NOT_FOUND": tally.absent[kind],
            "REJECTED": counts.rejected,
            "ERROR": counts.failed,
        }
        yield from (f"[{kind}], Return={name}, {n}" for name, n in returns.items() if n)
        yield f"[{kind}], OnTime, {counts.on_time}"
        yield f"[{kind}], Late, {counts.late}"
        yield from _latency_lines(f"Intended-{kind}", latencies.answers(kind=kind))
        for outcome in (Outcome.REJECTED, Outcome.FAILED):
            if histogram := latencies.unanswered.get((kind, outcome)):
                yield from _latency_lines(f"{kind}-{outcome.name}", histogram)


def _latency_lines(section: str, histogram: Histogram) -> Iterator[str]:
    yield f"[{section}], Operations, {histogram.count}"
    if summary := histogram.summary_us():
        yield from (f"[{section}], {name}, {round(summary[k], 1)}" for k, name in _NAMES.items())
