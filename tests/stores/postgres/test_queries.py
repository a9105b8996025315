"""Keys that are answered from the user's own tables."""

import json

import pytest

from microfuge.clients import Record, open_store
from microfuge.core.errors import SettingsError
from microfuge.stores.postgres import queries

TABLES = r"""
create type colour as enum ('red', 'blue');
create table items (
    id int primary key, name text, price numeric, photo bytea, code uuid, added date,
    colour colour, tags text[], details jsonb, sold bool
);
insert into items values
    (6, 'café "6"', 9.50, '\x00ff', '00000000-0000-0000-0000-000000000006', '2024-02-29',
     'red', '{a,b}', '{"size": 1}', true),
    (7, '', null, '', null, null, 'red', null, null, false)
"""
PRICE = {"price:": "select price from items where id = $1"}


@pytest.fixture(autouse=True)
async def tables(schema):
    await schema.run(TABLES)


async def values(store, *keys):
    return [(record := await store.get(key)) and record.value for key in keys]


async def test_one_column_is_the_value_as_bytes_or_as_text(schema):
    expected = {
        "name": 'café "6"'.encode(),
        "price": b"9.50",
        "photo": b"\0\xff",
        "added": b"2024-02-29",
        "colour": b"red",
        "tags": b"{a,b}",
        "details": b'{"size": 1}',
        "sold": b"true",
    }
    by_column = {f"{name}:": f"select {name} from items where id = $1" for name in expected}
    async with schema.store(by_column) as store:
        for name, value in expected.items():
            assert await store.get(f"{name}:6".encode()) == Record(value)
        # Empty is a value. Null, or no row, is none.
        found = await values(store, b"name:7", b"photo:7", b"price:7", b"price:8")
        assert found == [b"", b"", None, None]


async def test_several_columns_are_an_object_and_several_rows_an_array(schema):
    shapes = {
        "item:": "select id, name, price, tags, details from items where id = $1",
        "items:": "select id, price from items where id >= $1 order by id desc",
        "names:": "select name from items where id >= $1 order by id",
        "prices:": "select price from items where id >= $1 order by id",
    }
    async with schema.store(shapes) as store:
        found = await values(store, b"item:6", b"items:6", b"items:7", b"names:6", b"prices:6")
    assert [*map(json.loads, found)] == [
        {"id": 6, "name": 'café "6"', "price": 9.5, "tags": ["a", "b"], "details": {"size": 1}},
        [{"id": 7, "price": None}, {"id": 6, "price": 9.5}],
        {"id": 7, "price": None},
        ['café "6"', ""],
        [9.5, None],
    ]


async def test_the_key_is_converted_to_the_parameters_type_or_else_is_absent(schema):
    good = {
        "id": b"6",
        "name": 'café "6"'.encode(),
        "price": b"9.5",
        "photo": b"\0\xff",
        "code": b"00000000-0000-0000-0000-000000000006",
        "added": b"2024-02-29",
        "colour": b"red",
        "sold": b"true",
    }
    bad = [b"x", b"\0", b"\xff", b"6'or'1'='1", b"6;drop table items", b"2147483648", b"2023-02-29"]
    by_column = {f"{x}:": f"select id from items where {x} = $1 and id = 6" for x in good}
    async with schema.store(by_column) as store:
        for name, rest in good.items():
            keys = [f"{name}:".encode() + each for each in (*bad, b"", b"0_6", rest)]
            assert await values(store, *keys) == [None] * (len(keys) - 1) + [b"6"], name


@pytest.mark.parametrize("quoted_bytes", [0, 100])
async def test_an_error_in_the_query_is_no_absence_and_hides_the_key(schema, fails, quoted_bytes):
    await schema.run(
        "create function parse(text) returns int language plpgsql"
        " as 'begin return (select $1::int from items limit 1); end'"
    )
    failing = {"a:": "select 1 / $1", "b:": "select name::int from items where $1 <> ''"}
    failing |= {"c:": "select parse($1)", "d:": "select $1::date"}
    options = f"options=-clog_parameter_max_length_on_error={quoted_bytes}"
    async with schema.store(failing, options) as store:
        assert await store.get(b"d:never") is None
        with fails(r"the query for 'a:': PostgreSQL refused: division by zero \(22012\)"):
            await store.get(b"a:0")
        for key in (b"b:secret", b"c:secret"):
            with fails("invalid text representation"):
                await store.get(key)
        assert await store.get(b"a:1") == Record(b"1")


async def test_the_longest_prefix_wins_and_a_query_with_no_parameter_has_one_key(schema):
    nested = {"": "select 'any ' || $1", "n": "select count(*) from items", "n:": "select $1 + 1"}
    async with schema.store(nested) as store:
        assert await values(store, b"x", b"n", b"nx", b"n:1") == [b"any x", b"2", None, b"2"]


@pytest.mark.parametrize("end", [";", " ;\n", " -- the price", "; -- the price\n"])
async def test_a_query_may_end_as_it_would_in_psql(schema, end):
    async with schema.store({"price:": PRICE["price:"] + end}) as store:
        assert await store.get(b"price:6") == Record(b"9.50")


async def test_a_bad_query_is_refused_at_start_by_name_and_is_not_run(schema, fails):
    await schema.admin.execute("create table private (id int)")
    for sql, cause in {
        "selec 1": "syntax error",
        "select price from itemz where id = $1": 'relation "itemz" does not exist',
        "select 1 from items where id = $1 and name = $2": "only the parameter",
        "select id, id from items": "one name",
        "select 1; select 2": "multiple commands",
        "select id from items where id = any($1)": r"cast it from \$1::text",
        "select id from private": "permission denied for table private",
        "delete from items": "must be a select",
        "delete from items returning id": "must be a select",
        "with gone as (delete from items returning id) select id from gone": "must be a select",
    }.items():
        with fails(f"^store.queries: the query for 'bad:': .*{cause}", SettingsError):
            await schema.store(PRICE | {"bad:": sql}).open()
    assert await schema.admin.fetchval("select count(*) from items") == 2


async def test_its_keys_are_read_only(schema, fails):
    async with schema.store(PRICE) as store:
        with fails("read-only: the query for 'price:'"):
            await store.put(b"price:6", b"1")
        with fails("read-only"):
            await store.swap(b"price:6", Record(b"9.50"), Record(b"1"))
        assert await store.delete(b"price:6")
        assert await store.get(b"price:6") == Record(b"9.50")


async def test_every_tenant_has_the_queries_and_its_own_records(schema):
    async with schema.store(PRICE) as store:
        shop = await store.for_tenant("shop", b"shop:")
        named_alike = await store.for_tenant("price", b"price:")
        await shop.put(b"6", b"shop's")
        await named_alike.put(b"6", b"price's")
        assert await values(shop, b"price:6", b"6") == [b"9.50", b"shop's"]
        assert await values(named_alike, b"price:6", b"6") == [b"9.50", b"price's"]


async def test_a_user_who_may_only_read_has_queries_and_leaves_no_errors(schema, fails):
    reader = schema.server.new_name()
    await schema.admin.execute(
        f"create user {reader}; grant usage on schema {schema.name} to {reader};"
        f" grant select on items to {reader}; alter user {reader} set search_path = {schema.name}"
    )
    logged = len(schema.server.log())
    async with open_store(schema.server.url(user=reader)).with_queries(PRICE) as store:
        assert await values(store, b"price:6", b"other") == [b"9.50", None]
        assert not await store.delete(b"other")
        assert "ERROR" not in schema.server.log()[logged:]
        with fails("insufficient privilege"):
            await store.put(b"other", b"v")


async def test_idle_connections_hold_up_no_migration_and_follow_it(schema):
    async with schema.store({"item:": "select * from items where id = $1"}) as store:
        await schema.admin.execute("set lock_timeout = '5s'; alter table items add stock int")
        assert "stock" in json.loads((await store.get(b"item:6")).value)


async def test_too_many_rows_are_an_error_and_never_part_of_a_value(schema, fails, monkeypatch):
    monkeypatch.setattr(queries, "MAX_ROWS", 3)
    async with schema.store({"to:": "select generate_series(1, $1::int)"}) as store:
        assert await store.get(b"to:3") == Record(b"[1,2,3]")
        with fails("over 3 rows"):
            await store.get(b"to:4")
