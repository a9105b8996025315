import asyncio
import os
import subprocess
from random import Random

import pytest

from microfuge.clients import Record
from microfuge.core.errors import SettingsError, StoreError
from microfuge.stores.dataserver.backup import back_up, restore
from tests.support.dataserver import dataserver, store_of
from tests.support.disks import damage
from tests.support.processes import MICROFUGE


@pytest.fixture
async def server(tmp_path):
    async with dataserver(tmp_path / "data", {"a": {}, "b": {}}) as server:
        yield server


@pytest.fixture
async def saved(server, tmp_path):
    async with store_of(server) as store:
        await store.put(b"", b"", flags=7)
        await store.put(b"later", b"v", ttl=600)
        assert await back_up(store, tmp_path / "saved", pytest.fail) == 2
    return tmp_path / "saved"


async def test_records_come_back_with_their_flags_and_expiry(server, saved):
    async with store_of(server, "b") as store:
        assert await restore(store, saved) == 2
        assert await store.get(b"") == Record(b"", 7)
        assert 500 < (await store.get(b"later")).ttl <= 600.01


async def test_a_file_damaged_or_cut_anywhere_restores_nothing(server, saved):
    data = saved.read_bytes()
    async with store_of(server, "b") as store:
        for at in range(len(data)):
            for damaged in (data[:at], data[:at] + bytes([data[at] ^ 2]) + data[at + 1 :]):
                saved.write_bytes(damaged)
                with pytest.raises(SettingsError, match=r"damaged|not a MicroFuge|version 3"):
                    await restore(store, saved)
        assert await store.get_many([b"", b"later"]) == [None, None]


async def test_joined_backups_and_pipes_are_refused(server, saved, tmp_path):
    saved.write_bytes(saved.read_bytes() * 2)
    os.mkfifo(tmp_path / "pipe")
    async with store_of(server, "b") as store:
        for path, reason in (saved, "more follows"), (tmp_path / "pipe", "not an ordinary file"):
            with pytest.raises(SettingsError, match=reason):
                await restore(store, path)


async def test_a_corrupt_record_is_named_and_the_rest_are_saved(server, saved):
    server.node.tenants["a"].keyspace.engines[0].database.write({b"rbad": b"garbage"})
    skipped = []
    async with store_of(server) as store:
        assert (await back_up(store, saved, skipped.append), skipped) == (2, [b"bad"])


async def test_a_flipped_bit_costs_a_backup_one_block_which_it_names(server, tmp_path):
    keys, path = [b"k%03d" % number for number in range(600)], tmp_path / "saved"
    async with store_of(server) as store:
        await asyncio.gather(*(store.put(key, Random(key).randbytes(1500)) for key in keys))
        damage(server.node.tenants["a"].keyspace.engines[0].database, b"k301")
        await store.put(b"k301", b"written since")
    command = [*MICROFUGE, "backup", "--store", f"dataserver://a:secret-a@{server.address}", path]
    done = await asyncio.to_thread(subprocess.run, command, capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.splitlines()[0].endswith("may hide keys after b'k299' and before b'k303'")
    assert "lacks 1 range of keys" in done.stderr
    async with store_of(server, "b") as store:
        assert await restore(store, path) == 598
        assert {*keys} - {key async for key, _ in store.scan()} == {b"k300", b"k302"}


async def test_a_failed_backup_leaves_the_last_one(server, saved):
    before = saved.read_bytes()
    with pytest.raises(StoreError):
        await back_up(store_of(server, "absent"), saved, pytest.fail)
    assert saved.read_bytes() == before
    assert sorted(each.name for each in saved.parent.iterdir()) == ["data", "saved"]
