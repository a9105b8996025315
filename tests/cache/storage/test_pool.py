import random

import pytest

from microfuge.cache.storage.pool import MemoryPool
from microfuge.cache.storage.table import Table

MB = 1 << 20


def tenants(*weights, limit=8 * MB):
    pool = MemoryPool(limit)
    return [Table(pool, weight=weight) for weight in weights]


def fill(table, count, start=0, **options):
    for number in range(start, start + count):
        table.put(b"%d" % number, bytes(1000), 0, **options)


def test_keys_and_flushes_are_each_tenants_own():
    first, second = tenants(1, 1)
    first.put(b"k", b"first", 0)
    second.put(b"k", b"second", 0)
    assert first.get(b"k", 0)[0] == b"first"
    first.flush(0, 0)
    assert (first.get(b"k", 0), second.get(b"k", 0)[0]) == (None, b"second")


def test_an_idle_share_is_lent_and_taken_back():
    borrower, owner = tenants(1, 3)
    fill(borrower, 20_000)
    assert borrower.used_bytes > 0.99 * 8 * MB
    fill(owner, 20_000)
    assert owner.used_bytes == pytest.approx(6 * MB, rel=0.01)


def test_tiny_deadlines_win_nothing_beyond_the_share():
    modest, greedy = tenants(1, 1)
    fill(modest, 3000)
    fill(greedy, 50_000, deadline=0.0001)
    assert (len(modest), modest.evictions) == (3000, 0)


def test_borrowed_memory_is_split_by_weight_whoever_writes_most():
    light, heavy, _ = tenants(1, 2, 9)
    for round_ in range(300):
        fill(light, 200, start=200 * round_)
        fill(heavy, 40, start=40 * round_)
    assert heavy.used_bytes / light.used_bytes == pytest.approx(2, rel=0.1)


def test_an_item_that_only_others_shares_could_hold_is_refused():
    small, large = tenants(1, 99)
    fill(large, 7300)
    assert large.used_bytes < large.share_bytes
    assert not small.put(b"big", bytes(MB), 0)
    assert large.evictions == 0


def test_a_lower_limit_is_reached_in_steps():
    [table] = tenants(1)
    fill(table, 10_000)
    table.pool.resize(MB)
    fill(table, 1, start=10**6)
    assert table.used_bytes > 7 * MB
    for _ in range(40):
        table.sweep(0, 10)
    assert 0.9 * MB < table.used_bytes <= MB
    assert table.pool.mapped_bytes < 1.2 * MB


@pytest.mark.parametrize("seed", range(3))
def test_nobody_within_its_share_loses_an_item_to_another(seed):
    rng = random.Random(seed)
    tables = tenants(*(rng.uniform(1, 5) for _ in range(20)), limit=2 * MB)
    models = [{} for _ in tables]
    for _ in range(10_000):
        writer = min(rng.randrange(20), rng.randrange(20))
        safe = [(t, t.evictions) for t in tables if t.used_bytes <= t.share_bytes]
        key, value = b"%d" % rng.randrange(2000), rng.randbytes(rng.randrange(2000))
        models[writer][key] = value
        assert tables[writer].put(key, value, 0)
        assert all(t.evictions == before for t, before in safe if t is not tables[writer])
        assert sum(t.used_bytes for t in tables) == tables[0].pool.used_bytes <= 2 * MB
    for table, model in zip(tables, models, strict=True):
        found = {key: item[0] for key in model if (item := table.get(key, 0))}
        assert found.items() <= model.items()
        assert len(found) == len(table)


def test_a_closed_table_gives_up_its_place_and_can_harm_no_successor():
    stays, leaves = tenants(1, 3)
    pool = stays.pool
    leaves.put(b"k", b"v", 0)
    with pytest.raises(ValueError, match="still has items"):
        leaves.close()
    leaves.delete(b"k", 0)
    leaves.close()
    assert stays.share_bytes == 8 * MB
    fill(stays, 10_000)
    successor = Table(pool)
    assert pool.tables == [stays, successor]
    assert not leaves.put(b"k", b"v", 0)
    fill(successor, 10_000)
    assert successor.used_bytes == pytest.approx(4 * MB, rel=0.01)
