"""What version 1 of each format wrote must always open. Never rewrite the files in version_1/."""

import shutil
import subprocess
from pathlib import Path

import pytest

from microfuge.clients import Record, open_store
from microfuge.core.profile_file import load_profile
from tests.support.dataserver import dataserver, store_of
from tests.support.postgres import postgres_server
from tests.support.processes import MICROFUGE

VERSION_1 = Path(__file__).parent / "version_1"
# The first three are in a LevelDB table. The others were written or ended in its log.
RECORDS = {
    b"plain": Record(b"hello"),
    b"flagged": Record(bytes(range(256)), 2**32 - 1),
    b"\0\xff key": Record(b""),
    b"rewritten": Record(b"new"),
    b"deleted": None,
    b"expired": None,
}


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(VERSION_1 / "data", tmp_path / "data")


async def assert_whole(store):
    assert {key: await store.get(key) for key in RECORDS} == RECORDS
    assert (await store.get(b"lasting")).ttl > 0  # until 2126


async def test_a_data_folder_opens_in_the_gateways_store(folder):
    async with open_store(f"leveldb:{folder}") as store:
        await assert_whole(store)
        assert await (await store.for_tenant("shop", b"")).get(b"plain") == Record(b"shop's")


async def test_a_data_folder_opens_in_a_dataserver(folder):
    async with dataserver(folder, {"default": {}}) as server, store_of(server, "default") as store:
        await assert_whole(store)


async def test_a_backup_is_restored(tmp_path):
    url = f"leveldb:{tmp_path}"
    subprocess.run(
        [*MICROFUGE, "restore", "--store", url, VERSION_1 / "default.backup"], check=True
    )
    async with open_store(url) as store:
        await assert_whole(store)


async def test_records_in_postgresql_are_read_and_written():
    with postgres_server() as postgres:
        postgres.psql("-f", VERSION_1.with_name("postgres_1") / "records.sql")
        async with open_store(postgres.url()) as store:
            await assert_whole(store)
            shop = await store.for_tenant("shop", b"shop:")
            assert await shop.swap(b"plain", Record(b"shop's"), Record(b"new", ttl=60))


def test_a_profile_is_read():
    profile = load_profile(VERSION_1 / "profile.json")
    assert (profile.capacity, profile.floor, profile.depth) == (30000, 15000, 32)
    assert profile.vops(True, 262144) == 30000 / 560
