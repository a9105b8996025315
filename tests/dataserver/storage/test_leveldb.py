import contextlib
from random import Random

import plyvel
import pytest

from microfuge.core.errors import OutcomeUnknown, StoreError
from microfuge.dataserver.storage import leveldb
from microfuge.dataserver.storage.leveldb import END, START, Damaged, Gap, LevelDB
from tests.support.disks import as_one_table, flip_bit


@pytest.fixture
def db(tmp_path):
    with contextlib.closing(LevelDB(tmp_path)) as db:
        yield db


def fill(db, random, count=60, step=1):
    entries = {b"r%03d" % n: random.randbytes(1500) for n in range(0, count, step)}
    db.write(entries)
    return {name[1:]: data for name, data in entries.items()}


@pytest.mark.parametrize("seed", range(8))
def test_salvage_gives_no_old_value_and_names_every_key_that_it_lacks(tmp_path, seed):
    random = Random(seed)
    with contextlib.closing(LevelDB(tmp_path)) as db:
        latest = fill(db, random)
        older = as_one_table(db)
        latest |= fill(db, random, step=3)
    LevelDB(tmp_path).close()  # Recovery makes a second table of the log.
    table = [older, *(each for each in tmp_path.glob("*.ldb") if each != older)][seed % 2]
    flip_bit(table, random.randrange(table.stat().st_size * 9 // 10))
    with contextlib.closing(LevelDB(tmp_path)) as db:
        found = list(db.salvage(b"r", snapshot=db.snapshot()))
        saved = {key: data for key, data in found if not isinstance(data, Gap)}
        gaps = [(key, data.stop or END) for key, data in found if isinstance(data, Gap)]
        assert saved.items() <= latest.items()
        missing = latest.keys() - saved.keys()
        assert 1 <= len(missing) <= 9, "the keys that one block spans"
        assert all(any(start <= key < stop for start, stop in gaps) for key in missing)
        with pytest.raises(Damaged):
            db.read(b"r" + min(missing))

        db.repair()
        assert not db.damaged
        assert all(db.read(b"r" + key) == data for key, data in saved.items())
        assert all(db.read(b"r" + key) == data for key, data in db.under(b"r"))


def test_reopening_undoes_a_failed_write_that_had_reached_the_log(db, monkeypatch):
    db.write({b"ra": b"old"})
    snapshot, write, opened = db.snapshot(), leveldb._write, leveldb._open

    def fail(*_):
        raise plyvel.IOError(b"IO error: 000003.log: Input/output error")

    def recover_it(*args):
        write(again := opened(*args), {b"ra": b"new", b"rb": b"new"})
        return again

    with monkeypatch.context() as patch, pytest.raises(OutcomeUnknown, match="Input/output"):
        patch.setattr(leveldb, "_write", fail)
        db.write({b"ra": b"new", b"rb": b"new"})
    monkeypatch.setattr(leveldb, "_open", recover_it)
    db.reopen()
    db.write({b"rc": b"later"})
    assert dict(db.under(b"r")) == {b"a": b"old", b"c": b"later"}
    with pytest.raises(StoreError, match="snapshot has ended"):
        db.read(b"ra", snapshot)


def test_a_database_is_not_closed_under_a_reader(db, monkeypatch):
    monkeypatch.setattr(leveldb, "READERS_SECONDS", 0.01)
    fill(db, Random(1))
    next(reader := db.under(b"r"))
    with pytest.raises(StoreError, match="still being read"):
        db.reopen()
    assert len(list(reader)) == 59
    db.reopen()


def test_a_compaction_goes_in_steps_of_the_size_asked_for(db):
    fill(db, Random(1), count=600)
    as_one_table(db)
    assert b"r060" < db.compact_some(START, END, 100_000) < b"r075"


def test_tables_are_not_thrown_away_for_want_of_the_file_that_lists_them(tmp_path):
    with contextlib.closing(LevelDB(tmp_path)) as db:
        records = fill(db, Random(1))
        as_one_table(db)
    (tmp_path / "CURRENT").unlink()
    with pytest.raises(StoreError, match="CURRENT is missing"):
        LevelDB(tmp_path)
    (tmp_path / "REPAIRING").touch()
    with contextlib.closing(LevelDB(tmp_path)) as db:
        assert dict(db.under(b"r")) == records
