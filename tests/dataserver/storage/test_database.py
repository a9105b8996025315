import contextlib
from random import Random

import plyvel
import pytest

from microfuge.core.errors import StoreError
from microfuge.core.record import Record
from microfuge.dataserver.storage.database import Batch, Database


@pytest.fixture
def database(tmp_path):
    with contextlib.closing(Database(tmp_path)) as database:
        yield database


@contextlib.contextmanager
def at(database, now_ms):
    batch = Batch(database, now_ms)
    yield batch
    batch.commit()


def due(database, now_ms, max_count=100, max_bytes=10_000):
    return database.due(b"", now_ms, max_count, max_bytes)


def test_a_write_sees_those_before_it_in_its_batch(database):
    with at(database, 0) as batch:
        batch.put(b"k", Record(b"1"))
        assert not batch.swap(b"k", None, Record(b"2"), False)
        assert batch.delete(b"k")
        assert batch.swap(b"k", None, Record(b"3"), False)
    assert database.get(b"k", 0) == Record(b"3")


def test_a_record_expires_on_its_millisecond(database):
    with at(database, 0) as batch:
        batch.put(b"k", Record(b"v", ttl=1))
    assert database.get(b"k", 999) == Record(b"v", ttl=0.001)
    assert database.get(b"k", 1000) is None
    assert [len(due(database, now_ms)) for now_ms in (999, 1000)] == [0, 1]


@pytest.mark.parametrize("ttl", [None, 5])
def test_reclaiming_spares_a_record_written_since_it_was_found_due(database, ttl):
    with at(database, 0) as batch:
        batch.put(b"stale", Record(b"old", ttl=1))
        batch.put(b"renewed", Record(b"old", ttl=1))
    hints = due(database, 2000)
    with at(database, 2000) as batch:
        batch.put(b"renewed", Record(b"new", ttl=ttl))
        batch.reclaim(hints)
    assert database.load(b"stale") is None
    assert database.get(b"renewed", 2000) == Record(b"new", ttl=ttl)
    assert due(database, 2000) == []


def test_a_step_of_reclaiming_is_bounded_by_count_and_by_bytes(database):
    with at(database, 0) as batch:
        for number in range(10):
            batch.put(b"%d" % number, Record(bytes(100), ttl=1))
    assert len(due(database, 2000, max_count=4)) == 4
    assert len(due(database, 2000, max_bytes=250)) == 3


def test_a_hot_key_keeps_one_hint(database):
    for now_ms in range(5):
        with at(database, now_ms) as batch:
            batch.put(b"k", Record(b"v", ttl=60))
    assert len(due(database, 10**6)) == 1


def test_a_corrupt_record_is_an_error_until_it_is_replaced_or_deleted(database):
    database.write({b"ra": b"garbage", b"rb": b"garbage"})
    with pytest.raises(StoreError, match="corrupt"):
        database.get(b"a", 0)
    with at(database, 0) as batch:
        with pytest.raises(StoreError, match="corrupt"):
            batch.swap(b"a", None, Record(b"v"), False)
        batch.put(b"a", Record(b"v", ttl=1))
        batch.delete(b"b")
    assert (database.get(b"a", 0).value, database.get(b"b", 0)) == (b"v", None)


def test_a_damaged_log_is_refused_until_it_is_repaired(tmp_path):
    with contextlib.closing(Database(tmp_path)) as database, at(database, 0) as batch:
        batch.put(b"k", Record(b"precious"))
    [log] = tmp_path.glob("*.log")
    log.write_bytes(log.read_bytes().replace(b"precious", b"specious"))
    with pytest.raises(StoreError, match="corrupt"):
        Database(tmp_path)
    plyvel.repair_db(str(tmp_path))
    Database(tmp_path).close()


@pytest.mark.parametrize(("count", "damaged"), [(1, 0), (5, 2), (5, 4)])
def test_a_scan_that_meets_a_damaged_block_fails_and_does_not_end_early(tmp_path, count, damaged):
    values = [Random(number).randbytes(5000) for number in range(count)]  # A block each.
    with contextlib.closing(Database(tmp_path)) as database, at(database, 0) as batch:
        for number, value in enumerate(values):
            batch.put(b"%d" % number, Record(value))
    Database(tmp_path).close()  # Recovery makes a table of the log.
    [table] = tmp_path.glob("*.ldb")
    table.write_bytes(table.read_bytes().replace(values[damaged][-8:], bytes(8)))
    with contextlib.closing(Database(tmp_path)) as database:
        for start in (b"", b"%d" % damaged):
            with pytest.raises(StoreError, match="corrupt"):
                list(database.entries(start, None, database.snapshot()))
        if damaged:
            assert [key for key, _ in database.entries(b"", b"1")] == [b"0"]
