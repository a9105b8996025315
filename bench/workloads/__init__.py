"""What to ask for: seeded YCSB streams, traces, and deadlines. Nothing here needs an event loop."""

from microfuge.bench.workloads.deadlines import DEFAULT_MIX, DeadlineMix, DeadlineRange
from microfuge.bench.workloads.operation import Kind, Operation
from microfuge.bench.workloads.stream import load_operations, run_operations
from microfuge.bench.workloads.traces import BENCH_NEEDS, trace_operations
from microfuge.bench.workloads.workload import Workload

__all__ = [
    "BENCH_NEEDS",
    "DEFAULT_MIX",
    "DeadlineMix",
    "DeadlineRange",
    "Kind",
    "Operation",
    "Workload",
    "load_operations",
    "run_operations",
    "trace_operations",
]
