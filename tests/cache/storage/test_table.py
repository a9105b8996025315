import math
import random

import pytest

from microfuge.cache.storage.eviction import RANGE_COUNT, deadline_range
from microfuge.cache.storage.miss_costs import MissCosts
from microfuge.cache.storage.pool import MemoryPool
from microfuge.cache.storage.table import Table

MB = 1 << 20


def key_of(number):
    return b"key:%09d" % number


def value_of(table, key, now=0, deadline=math.inf):
    found = table.get(key, now, deadline)
    return found and found[0]


@pytest.mark.parametrize(
    ("deadline", "expected"),
    [(0, 0), (0.0019, 0), (0.002, 1), (0.0039, 1), (0.004, 2), (0.02, 4), (1e9, RANGE_COUNT - 2)],
)
def test_ranges_double(deadline, expected):
    assert deadline_range(deadline) == expected
    assert deadline_range(math.inf) == RANGE_COUNT - 1


def test_the_least_recently_used_item_leaves_first():
    table = Table(MemoryPool(MB))
    for key in (b"a", b"b", b"c"):
        table.put(key, bytes(300_000), 0)
    table.get(b"a", 0)
    table.put(b"d", bytes(300_000), 0)
    assert [key for key in (b"a", b"b", b"c", b"d") if table.get(key, 0) is None] == [b"b"]
    assert table.evictions == 1


def survivors(table):
    """Write as many urgent items as patient ones, and count which remain."""
    deadlines = (0.01, 0.64)
    for number in range(40_000):
        table.put(key_of(number), bytes(100), 0, deadline=deadlines[number % 2])
    return [sum(table.get(key_of(n), 0) is not None for n in range(k, 40_000, 2)) for k in (0, 1)]


@pytest.mark.parametrize(("eviction", "ratio"), [("lru", 1), ("thesis", 64)])
def test_the_baselines(eviction, ratio):
    urgent, patient = survivors(Table(MemoryPool(MB), eviction))
    assert urgent / patient == pytest.approx(ratio, rel=0.05)


@pytest.mark.parametrize(("eviction", "kept"), [("lru", 0), ("adaptive", 1000)])
def test_often_used_items_outlast_a_scan(eviction, kept):
    table = Table(MemoryPool(MB), eviction)
    for _ in range(5):
        for number in range(1000):
            _ = table.get(key_of(number), 0) or table.put(key_of(number), bytes(100), 0)
    for number in range(1000, 20_000):
        table.put(key_of(number), bytes(100), 0)
    assert sum(table.get(key_of(number), 0) is not None for number in range(1000)) == kept


def test_weights_follow_the_measured_cost_of_a_miss():
    def kept(urgent_on_time):
        table = Table(MemoryPool(MB))
        costs = MissCosts(table.queues)
        for _ in range(2000):
            costs.record(0.01, on_time=urgent_on_time)
            costs.record(0.64, on_time=True)
        urgent, patient = survivors(table)
        return urgent / max(patient, 1)

    assert kept(urgent_on_time=True) == pytest.approx(1, rel=0.1)
    assert kept(urgent_on_time=False) > 100


def test_urgent_items_outlast_patient_ones():
    urgent, patient = survivors(Table(MemoryPool(MB)))
    assert urgent > 10 * patient > 0


def test_weights_from_outside_divide_the_memory():
    table = Table(MemoryPool(MB))
    weights = [1.0] * RANGE_COUNT
    weights[deadline_range(0.01)] = 3.0
    table.queues.set_weights(weights)
    urgent, patient = survivors(table)
    assert patient / urgent == pytest.approx(3, rel=0.02)


@pytest.mark.parametrize("weight", [0, -1, math.nan, math.inf])
def test_a_weight_must_be_positive_and_finite(weight):
    with pytest.raises(ValueError, match="positive weights"):
        Table(MemoryPool(MB)).queues.set_weights([weight] * RANGE_COUNT)


def test_an_urgent_read_protects_an_item_from_later_patient_use():
    table = Table(MemoryPool(MB))
    table.put(b"shared", b"v", 0, deadline=1)
    table.get(b"shared", 0, 0.005)
    table.get(b"shared", 0)
    table.put(b"shared", b"w", 0)
    for number in range(20_000):
        table.put(key_of(number), bytes(100), 0, deadline=1)
    assert value_of(table, b"shared") == b"w"


def test_expiry_is_finer_than_a_second():
    table = Table(MemoryPool(MB))
    table.put(b"k", b"v", 10, expires_at=10.25)
    assert value_of(table, b"k", 10.249) == b"v"
    assert table.get(b"k", 10.25) is None
    assert table.used_bytes == 0


def test_a_delayed_flush_takes_what_exists_when_it_is_due():
    table = Table(MemoryPool(MB))
    table.put(b"early", b"v", 0)
    table.flush(5, 0)
    table.put(b"between", b"v", 4)
    assert value_of(table, b"early", 4) == b"v"
    table.put(b"late", b"v", 6)
    assert [value_of(table, key, 6) for key in (b"early", b"between", b"late")] == [
        None,
        None,
        b"v",
    ]


def test_flushed_items_leave_before_live_ones():
    table = Table(MemoryPool(MB))
    table.put(b"dead", bytes(400_000), 0, deadline=0.001)
    table.flush(0, 0)
    table.put(b"live", bytes(400_000), 0)
    table.put(b"new", bytes(400_000), 0)
    assert table.get(b"live", 0) is not None
    assert (table.evictions, table.reclaimed) == (0, 1)


def test_sweeping_returns_the_memory_of_expired_items():
    table = Table(MemoryPool(16 * MB))
    for number in range(50_000):
        table.put(key_of(number), bytes(100), 0, expires_at=1)
    assert 0 < table.sweep(2, 100) < 1000
    for _ in range(200):
        table.sweep(2, 1000)
    assert (len(table), table.used_bytes) == (0, 0)
    assert table.pool.mapped_bytes < MB


def test_an_item_larger_than_memory_evicts_only_its_old_self():
    table = Table(MemoryPool(MB))
    table.put(b"k", b"old", 0)
    table.put(b"other", b"v", 0)
    assert not table.put(b"k", bytes(MB), 0)
    assert (value_of(table, b"k"), value_of(table, b"other")) == (None, b"v")


def test_mapped_memory_follows_the_limit_when_sizes_shift():
    table = Table(MemoryPool(16 * MB))
    rng = random.Random(1)
    number = 0
    for size in (50, 3000, 200, 100_000, 50):
        for _ in range(3 * table.pool.limit_bytes // (size + 100)):
            number += 1
            # Scattered survivors are what pins memory in an allocator that cannot move items.
            urgent = rng.random() < 0.02
            table.put(key_of(number), bytes(size), 0, deadline=0.001 if urgent else math.inf)
        assert table.used_bytes > 0.97 * table.pool.limit_bytes
        assert table.pool.mapped_bytes < 1.1 * table.pool.limit_bytes


def test_the_index_finds_every_key_as_it_grows():
    table = Table(MemoryPool(64 * MB))
    for number in range(100_000):
        table.put(key_of(number), b"%d" % number, 0)
    assert all(value_of(table, key_of(n)) == b"%d" % n for n in range(100_000))


@pytest.mark.parametrize("seed", range(4))
def test_whatever_survives_eviction_and_compaction_is_intact(seed):
    rng = random.Random(seed)
    table, model = Table(MemoryPool(MB)), {}
    for step in range(30_000):
        key = key_of(rng.randrange(3000))
        deadline = rng.choice([0.001, 0.02, 0.5, math.inf])
        roll = rng.random()
        if roll < 0.5:
            model[key] = rng.randbytes(rng.randrange((30, 3000, 300)[step // 2000 % 3]))
            assert table.put(key, model[key], 0, deadline=deadline)
            assert value_of(table, key) == model[key]
        elif roll < 0.6:
            table.delete(key, 0)
            model.pop(key, None)
        else:
            assert value_of(table, key, 0, deadline) in (None, model.get(key))
        assert table.used_bytes <= table.pool.limit_bytes
    assert table.evictions > 0
    for key in model:
        table.delete(key, 0)
    assert (len(table), table.used_bytes) == (0, 0)


def test_items_that_are_cheap_to_fetch_leave_first():
    table = Table(MemoryPool(1 << 18))
    costs = MissCosts(table.queues)
    for _ in range(100):
        costs.record_call("cheap", 0.001)
        costs.record_call("costly", 0.03)
        costs.record(1, on_time=True)
    for number in range(10_000):
        for name in ("cheap", "costly"):
            table.put(f"{name}{number}".encode(), b"v" * 100, 0, discount=costs.discount(name))
    cheap, costly = (
        sum(bool(table.get(f"{name}{number}".encode(), 0)) for number in range(10_000))
        for name in ("cheap", "costly")
    )
    assert costly > 8 * cheap > 0
