import contextlib
import re
import resource
import subprocess
import sys
from pathlib import Path

from microfuge.clients import Record, open_store
from microfuge.core.errors import OutcomeUnknown
from tests.stores import leveldb_writer


@contextlib.contextmanager
def writer(url, prefix):
    command = [sys.executable, "-m", leveldb_writer.__name__, url, prefix]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[2]) as child:
        try:
            yield child
        finally:
            child.kill()


async def test_kill_9_loses_no_acknowledged_write(tmp_path):
    url, acknowledged = f"leveldb:{tmp_path}", []
    for count in (1, 70, 600):
        with writer(url, str(count)) as child:
            acknowledged += [child.stdout.readline().strip() for _ in range(count)]
            child.kill()
            acknowledged += child.stdout.read().split()
    async with open_store(url) as store:
        for key in acknowledged:
            assert await store.get(key) == Record(leveldb_writer.value_of(key), 7)


async def test_a_folder_in_use_by_another_process_is_named(tmp_path, fails):
    with writer(f"leveldb:{tmp_path}", "k") as child:
        child.stdout.readline()
        with fails(re.escape(f"{tmp_path} is in use by another process")):
            await open_store(f"leveldb:{tmp_path}").open()


async def test_after_a_failed_write_it_serves_only_reads_until_a_restart(tmp_path, fails):
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    async with open_store(f"leveldb:{tmp_path}") as store:
        await store.put(b"secret", b"old")
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, usual[1]))  # As a full disk would.
        try:
            with fails("File too large", OutcomeUnknown):
                await store.put(b"secret", bytes(200_000))
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        with fails("no writes since one failed"):
            await store.put(b"secret", b"new")
        assert await store.get(b"secret") == Record(b"old")
    async with open_store(f"leveldb:{tmp_path}") as store:
        assert await store.get(b"secret") == Record(b"old")
        await store.put(b"secret", b"new")


async def test_the_data_belongs_to_the_default_tenant(tmp_path):
    async with open_store(f"leveldb://{tmp_path}"):
        assert (tmp_path / "tenants/default/CURRENT").exists()


async def test_without_plyvel_it_says_what_to_install(tmp_path, fails, monkeypatch):
    monkeypatch.setitem(sys.modules, "plyvel", None)
    for name in ("engine", "database"):
        monkeypatch.delitem(sys.modules, f"microfuge.dataserver.{name}", raising=False)
    with fails(r"pip install 'microfuge\[leveldb\]'"):
        await open_store(f"leveldb:{tmp_path}").open()
    assert not list(tmp_path.iterdir())
