"""The time and memory of the real command, as one trace grows."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from microfuge.core.errors import MicroFugeError
from microfuge.report.model import Report, Table

_ROWS_PER_WRITE = 50_000
_PLAN = """
[server]
concurrency = 4
network = "1Gbit"

[tenants.long]
slo = "100ms"
percentile = 99.9
trace = "trace.csv"
"""


def length_study(most_rows: int) -> Report:
    report = Report("Planning from a long trace", "`plan admit` at 99.9%, on a recording in bursts")
    rows, runs = [], []
    with tempfile.TemporaryDirectory() as folder:
        (plan := Path(folder, "plan.toml")).write_text(_PLAN)
        for count in (most_rows // part for part in (100, 10, 3, 1) if most_rows >= 1000 * part):
            _write_trace(Path(folder, "trace.csv"), count)
            seconds, peak = _measure(plan)
            each_row = f"{seconds / count * 1e6:.1f}", f"{peak / count:,.0f}"
            rows.append([f"{count:,}", f"{seconds:.1f}", f"{peak / 2**20:,.0f}", *each_row])
            runs.append({"rows": count, "seconds": seconds, "peak_bytes": peak})
    columns = ["rows", "seconds", "peak MB", "µs a row", "bytes a row"]
    report.tables.append(Table("Start-up included", columns, rows))
    report.data["runs"] = runs
    return report


def _write_trace(path: Path, count: int) -> None:
    random, now = np.random.default_rng(0), 1_700_000_000_000_000
    with path.open("w") as file:
        file.write("# microfuge trace 1\ntime_us,bytes,kind,service_us\n")
        for written in range(0, count, _ROWS_PER_WRITE):
            size = min(_ROWS_PER_WRITE, count - written)
            gaps = random.exponential(np.where(random.random(size) < 0.1, 9000, 100))
            times = now + np.cumsum(gaps.astype(np.int64))
            kinds = np.where(random.random(size) < 0.2, "write", "read")
            sizes, services = (random.lognormal(mu, 0.6, size).astype(int) for mu in (7, 6))
            columns = (each.tolist() for each in (times, sizes, kinds, services))
            file.writelines(f"{a},{b},{c},{d}\n" for a, b, c, d in zip(*columns, strict=True))
            now = times[-1]


def _measure(plan: Path) -> tuple[float, int]:
    started = time.perf_counter()
    command = [sys.executable, "-m", "microfuge", "plan", "admit", str(plan)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise MicroFugeError("`microfuge plan admit` failed")
    return time.perf_counter() - started, usage.ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
