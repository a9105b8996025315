import itertools

import pytest

from microfuge.bench.simulator.eviction import replay
from microfuge.bench.workloads import (
    DEFAULT_MIX,
    DeadlineMix,
    Workload,
    run_operations,
    trace_operations,
)
from microfuge.core.traces import read_trace
from tests.support.public_data import public_data


def test_lru_misses_exactly_as_libcachesim_counts():
    operations = trace_operations(
        read_trace(public_data("cache-traces/cloudPhysicsIO.oracleGeneral.bin.xz"))
    )
    trace = [(each.key, each.size) for each in operations]
    shares = [replay(trace, n << 27, DeadlineMix(), "lru", warm=0) for n in range(1, 9)]
    misses = [round(share.misses * len(trace)) for share in shares]
    assert misses == [93374, 89783, 83572, 81722, 72494, 72104, 71972, 71704]


def check_against_baselines(trace, capacity, saving):
    lru, thesis, ours = (
        replay(trace, capacity, DEFAULT_MIX, rule) for rule in ("lru", "thesis", "adaptive")
    )
    assert ours.late < min((1 - saving) * lru.late, thesis.late)
    assert replay(trace, capacity, DeadlineMix(), "adaptive").misses < lru.misses


def test_far_fewer_are_late_than_with_lru_on_ycsb():
    operations = run_operations(Workload(records=10_000, distribution="zipfian"))
    trace = [(each.key, 1) for each in itertools.islice(operations, 100_000)]
    check_against_baselines(trace, 3000, saving=0.6)


@pytest.mark.parametrize("name", ["web07", "web12"])
def test_fewer_are_late_than_with_lru_on_a_real_trace(name):
    operations = trace_operations(read_trace(public_data(f"cache-traces/{name}.trace.xz")))
    trace = [(each.key, 1) for each in operations]
    check_against_baselines(trace, len(set(trace)) // 10, saving=0.25)
