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


async def test_many_records_are_one_statement_and_queries_stay_apart(schema):
    async with schema.store({"twice:": "select 2 * $1::int"}) as store:
        assert await store.get_many([b"a", b"b"]) == [None, None]  # There is no table yet.
        for key in (b"a", b"newer", b"expired"):
            await store.put(key, b"v")
        await schema.run(
            "update microfuge_records set format = 2 where key = 'newer';"
            "update microfuge_records set expires_at = now() where key = 'expired'"
        )
        expired, newer, found = await store.get_many([b"expired", b"newer", b"a"])
        assert (expired, found) == (None, Record(b"v"))
        assert "format version 2" in str(newer)
        assert (store.batches(b"a"), store.batches(b"twice:1")) == (True, False)
        assert await store.get_many([b"twice:4", b"a"]) == [Record(b"8"), Record(b"v")]


async def test_a_newer_format_is_refused_by_its_number(schema, fails):
    async with schema.store() as store:
        await store.put(b"secret", b"v")
        await schema.run("update microfuge_records set format = 2")
        with fails("format version 2, and this MicroFuge reads version 1"):
            await store.get(b"secret")
        assert not await store.swap(b"secret", Record(b"v"), Record(b"lost"))
