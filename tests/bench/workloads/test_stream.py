import itertools
import math
from collections import Counter
from random import Random

import pytest

from microfuge.bench.load.plan import read_properties
from microfuge.bench.workloads import (
    DEFAULT_MIX,
    DeadlineMix,
    Kind,
    Workload,
    generators,
    load_operations,
    run_operations,
)

DISTRIBUTIONS = [
    "uniform",
    "zipfian",
    "truezipfian",
    "latest",
    "hotspot",
    "sequential",
    "exponential",
]


def take(stream, count):
    return list(itertools.islice(stream, count))


def built_in(name, *overrides):
    return Workload.from_properties(read_properties([name], overrides))


def test_keys_are_named_as_ycsb_names_them():
    assert [each.key for each in load_operations(Workload(records=3))] == [
        b"mfbench:user6284781860667377211",
        b"mfbench:user8517097267634966620",
        b"mfbench:user1820151046732198393",
    ]


def test_a_seed_repeats_its_stream():
    first, again, other = (take(run_operations(built_in("a"), seed), 100) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("count", [10_000, 10_000_000])
def test_ycsb_zipfian_gives_its_top_key_the_same_share_at_any_size(count):
    [(_, top)] = Counter(take(generators.scrambled_zipfian(Random(1), count), 30_000)).most_common(
        1
    )
    assert top / 30_000 == pytest.approx(0.0378, abs=0.004)


@pytest.mark.parametrize("exponent", [0, 0.5, 0.99, 1, 2])
def test_true_zipfian_follows_its_law(exponent):
    drawn = Counter(take(generators.true_zipfian(Random(1), 10, exponent), 30_000))
    weights = [rank**-exponent for rank in range(1, 11)]
    expected = [weight / sum(weights) for weight in weights]
    assert [drawn[n] / 30_000 for n in range(10)] == pytest.approx(expected, abs=0.007)


@pytest.mark.parametrize("records", [1, 50])
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_only_records_that_were_inserted_are_read(distribution, records):
    overrides = f"recordcount={records}", f"requestdistribution={distribution}"
    workload = built_in("e", "readproportion=1", *overrides)
    written = {each.key for each in load_operations(workload)}
    for operation in take(run_operations(workload), 500):
        if operation.kind is Kind.INSERT:
            assert operation.key not in written
            written.add(operation.key)
        assert {operation.key, *operation.following} <= written


def test_operations_come_in_the_workloads_proportions():
    kinds = Counter(each.kind for each in take(run_operations(built_in("b")), 10_000))
    assert kinds == pytest.approx({Kind.READ: 9500, Kind.UPDATE: 500}, abs=80)


def test_a_scan_reads_consecutive_records():
    workload = built_in("e", "insertorder=ordered", "insertproportion=0")
    for scan in take(run_operations(workload), 50):
        numbers = [int(key.removeprefix(b"mfbench:user")) for key in (scan.key, *scan.following)]
        assert numbers == list(range(numbers[0], numbers[0] + len(numbers)))
        assert len(numbers) <= 100


def test_deadlines_fall_in_the_three_ranges_by_key():
    deadlines = [DEFAULT_MIX.deadline_of(b"key%d" % number) for number in range(10_000)]
    expected = {"10-30 ms": 2000, "30-100 ms": 3000, "100-1000 ms": 5000}
    assert Counter(map(DEFAULT_MIX.label_of, deadlines)) == pytest.approx(expected, abs=150)
    assert DEFAULT_MIX.deadline_of(b"key7") == deadlines[7]


def test_a_mix_may_be_one_deadline_or_none():
    assert DeadlineMix.parse("50ms").deadline_of(b"k") == 0.05
    assert DeadlineMix.parse("none").deadline_of(b"k") == math.inf
    assert DEFAULT_MIX.scaled(0.5).labels == ["5-15 ms", "15-50 ms", "50-500 ms"]
