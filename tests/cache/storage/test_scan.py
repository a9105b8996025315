import random

import pytest

from microfuge.cache.storage.pool import MemoryPool
from microfuge.cache.storage.scan import DropPrefix, EndEarly
from microfuge.cache.storage.table import Table


def filled(keys, **options):
    table = Table(MemoryPool(1 << 26))
    for key in keys:
        table.put(key, b"v", 0, **options)
    return table


@pytest.mark.parametrize("seed", range(6))
def test_no_item_is_missed_while_the_index_grows_and_shrinks(seed):
    chance, doomed = random.Random(seed), [b"a:%d" % n for n in range(3000)]
    others = [b"b:%d" % n for n in range(20_000)]
    table = filled([b"a", *doomed, *others[: chance.choice([0, len(others)])]])
    scan = DropPrefix(table, b"a:")
    while scan.step(0):
        grows = chance.random() < 0.5
        for key in others[: chance.randrange(len(others))]:
            table.put(key, b"v", 0) if grows else table.delete(key, 0)
    assert not any(table.get(key, 0) for key in doomed)
    assert table.get(b"a", 0)


def test_early_ends_are_spread_and_keep_the_expiry_that_clients_see():
    keys = [b"%d" % n for n in range(2000)]
    table = filled(keys, expires_at=500, drop_at=300)
    table.put(b"sooner", b"v", 0, drop_at=5)
    scan = EndEarly(table, 10, 20)
    while scan.step(0):
        pass
    assert table.get(b"sooner", 5) is None
    assert all(table.get(key, 9.9)[3] == pytest.approx(500) for key in keys)
    assert 800 < sum(bool(table.get(key, 15)) for key in keys) < 1200
    assert not any(table.get(key, 20) for key in keys)
