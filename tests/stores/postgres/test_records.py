"""The table `microfuge_records`. test_every_store.py has what its calls do."""

import asyncio
import contextlib

from microfuge.clients import Record
from microfuge.stores.postgres import records


async def test_the_table_is_made_by_the_first_write_of_any_gateway(schema):
    async with contextlib.AsyncExitStack() as stack:
        reader, *writers = [await stack.enter_async_context(schema.store()) for _ in range(4)]
        assert await reader.get(b"0") is None
        assert not await reader.swap(b"0", Record(b""), Record(b"v"))
        assert await schema.admin.fetchval("select to_regclass('microfuge_records')") is None
        await asyncio.gather(*(x.put(b"%d" % n, b"v") for n, x in enumerate(writers)))
        assert [await reader.get(b"%d" % n) for n in range(3)] == [Record(b"v")] * 3


async def test_a_dropped_table_is_empty_and_is_made_again(schema):
    async with schema.store() as store:
        await store.put(b"k", b"v")
        await schema.run("drop table microfuge_records")
        await store.put(b"other", b"v")
        await schema.run("drop table microfuge_records")
        assert await store.get(b"other") is None


async def test_expired_rows_are_deleted_in_the_background(schema, monkeypatch):
    monkeypatch.setattr(records, "SWEEP_SECONDS", 0.01)
    async with schema.store() as store:
        await store.put(b"lasting", b"v", ttl=600)
        await store.put(b"for ever", b"v")
        await schema.run(
            "insert into microfuge_records select n::text::bytea, '', 0, now(), 1"
            f" from generate_series(0, {2 * records.SWEEP_ROWS}) n"
        )
        async with asyncio.timeout(20):
            while await schema.admin.fetchval("select count(*) from microfuge_records") > 2:
                await asyncio.sleep(0.01)
        assert await store.get(b"lasting") and await store.get(b"for ever")


async def test_a_newer_format_is_refused_by_its_number(schema, fails):
    async with schema.store() as store:
        await store.put(b"secret", b"v")
        await schema.run("update microfuge_records set format = 2")
        with fails("format version 2, and this MicroFuge reads version 1"):
            await store.get(b"secret")
        assert not await store.swap(b"secret", Record(b"v"), Record(b"lost"))
