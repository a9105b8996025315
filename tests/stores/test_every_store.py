"""What the pipeline may count on, whichever store is behind it."""

import asyncio
import random
import uuid
from pathlib import Path

import pytest

from microfuge.clients import Record, open_store
from microfuge.core.errors import StoreError
from microfuge.core.record import MAX_VALUE_BYTES

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(
    params=[
        "leveldb",
        "dataserver",
        "redis",
        "replicated",
        "cluster",
        "sentinel",
        "unix",
        "memcached",
        "http",
        "postgres",
        "bouncer",
        "python",
    ]
)
def url(request, tmp_path, monkeypatch, dataserver, redis, memcached, http):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    if request.param in ("replicated", "sentinel"):
        return request.getfixturevalue(request.param).url
    if request.param == "cluster":
        return request.getfixturevalue("cluster").url + "?read_replicas=true"
    if request.param in ("postgres", "bouncer"):
        port = request.getfixturevalue(request.param).port
        return f"postgresql://postgres@127.0.0.1:{port}/postgres?sslmode=disable"
    return {
        "leveldb": "leveldb:data",
        "dataserver": f"dataserver://127.0.0.1:{dataserver.port}",
        "redis": f"redis://127.0.0.1:{redis.port}/1",
        "unix": f"redis+unix://{redis.socket}?db=3",
        "memcached": f"memcached://127.0.0.1:{memcached.port}",
        "http": f"http://127.0.0.1:{http.port}/base?keys=any",
        "python": "python:sqlite_store:create",
    }[request.param]


@pytest.fixture
async def store(url):
    async with open_store(url) as store:
        yield store


@pytest.fixture
def key():
    return b"secret-" + uuid.uuid4().bytes


async def test_a_value_is_there_from_put_until_delete(store, key):
    assert await store.get(key) is None
    await store.put(key, b"v")
    assert await store.get(key) == Record(b"v")
    assert await store.delete(key) is True
    assert await store.get(key) is None
    assert await store.delete(key) is False


async def test_every_read_node_serves_a_tenants_key(store, key):
    tenant = await store.for_tenant("shop", b"shop:")
    assert tenant.node(key) == store.node(b"shop:" + key)
    assert tenant.read_nodes(key)
    await tenant.put(key, b"v", flags=3)
    for node in tenant.read_nodes(key):
        assert await tenant.get_from(node, key) == Record(b"v", 3)
        assert await tenant.get_from(node, key + b"absent") is None


async def test_many_keys_are_written_and_read_together(store, key):
    tenant = await store.for_tenant("shop", b"shop:")
    keys = [key + b"%d" % number for number in range(4)]
    records = [Record(b"a"), Record(b"b", 3), None, Record(b"")]
    assert await tenant.write_many(keys, records) == [True, True, False, True]
    assert await tenant.get_many([*keys, keys[0]]) == [*records, records[0]]
    assert await tenant.get_many([]) == []
    too_large, deleted = await tenant.write_many(keys[:2], [Record(b"v", 2**32), None])
    assert (type(too_large), deleted) == (StoreError, True)
    assert await tenant.get_many(keys[:2]) == [records[0], None]


async def test_any_value_and_flags_come_back_unchanged(store, key):
    for value in (b"", bytes(range(256)), b"\r\n-ERR\r\n", bytes(2_000_000)):
        for flags in (0, 1, 2**32 - 1):
            await store.put(key, value, flags=flags)
            assert await store.get(key) == Record(value, flags)


async def test_any_keys_stay_apart(store):
    keys = [b".", b"..", b"/", b"a/../b", b"b", b"B", b"%", b"%2F", b"%2E", b"?", b"#", b" ", b"+"]
    keys += [b"\0", b"\r\n", b"\xff\xfe", b"\xff\xfd", "é".encode(), b"\xff" * 500]
    for key in keys:
        await store.put(key, key)
    for key in keys:
        assert await store.get(key) == Record(key)
        assert await store.delete(key)


@pytest.mark.parametrize("flags", [0, 5])
async def test_a_put_replaces_flags_and_expiry_too(store, key, flags):
    await store.put(key, b"old", flags=9, ttl=60)
    assert 50 < (await store.get(key)).ttl <= 60
    await store.put(key, b"new", flags=flags)
    assert await store.get(key) == Record(b"new", flags)


async def test_long_lives_are_relative_and_do_not_overflow(store, key):
    for ttl in (2592000, 2592001, 2**63):
        await store.put(key, b"v", ttl=ttl)
        assert 2591990 < (await store.get(key)).ttl <= ttl


async def test_an_expired_key_is_absent_to_every_call(store, key):
    keys = [key + b"%d" % flags for flags in range(3)]
    for flags, each in enumerate(keys):
        await store.put(each, b"v", flags=flags, ttl=0.0001)
    async with asyncio.timeout(10):
        while await store.get(keys[2]):
            await asyncio.sleep(0.005)
    assert await store.delete(keys[0]) is False
    assert await store.swap(keys[1], None, Record(b"added"))


async def test_what_cannot_be_stored_is_refused_and_changes_nothing(store, key, fails):
    too_large = bytes(MAX_VALUE_BYTES + 1)
    with fails("larger than"):
        await store.put(key, too_large)
    with fails("larger than"):
        await store.swap(key, None, Record(too_large))
    with fails("flags"):
        await store.put(key, b"v", flags=2**32)
    with fails("ttl"):
        await store.put(key, b"v", ttl=0)
    assert await store.get(key) is None


async def test_swap_adds_replaces_and_deletes(store, key):
    assert await store.swap(key, None, None)
    assert await store.swap(key, None, Record(b"", 3))
    assert not await store.swap(key, None, Record(b"lost"))
    assert not await store.swap(key, None, None)
    assert await store.swap(key, await store.get(key), Record(b"2", ttl=60))
    assert 50 < (await store.get(key)).ttl <= 60
    assert await store.swap(key, Record(b"2"), Record(b"3"))
    assert await store.get(key) == Record(b"3")
    assert await store.swap(key, await store.get(key), None)
    assert await store.get(key) is None


@pytest.mark.parametrize("since", [Record(b"other"), Record(b"", 1), None])
async def test_swap_changes_nothing_after_another_write(store, key, since):
    await store.put(key, b"")
    old = await store.get(key)
    await (store.put(key, since.value, flags=since.flags) if since else store.delete(key))
    assert not await store.swap(key, old, Record(b"lost"))
    assert not await store.swap(key, Record(b""), None)
    assert await store.get(key) == since


async def test_swap_can_keep_the_expiry_whatever_the_flags(store, key):
    for ttl in (60, None):
        await store.put(key, b"v", ttl=ttl)
        for flags in (0, 1, 2, 0):
            new = Record(b"%d" % flags, flags, ttl=5)
            assert await store.swap(key, await store.get(key), new, keep_ttl=True)
            found = await store.get(key)
            assert (found.value, found.flags) == (new.value, flags)
            assert found.ttl == (ttl and pytest.approx(ttl, abs=10))


async def test_racing_swaps_lose_no_increment(store, key):
    async def increment():
        while True:
            old = await store.get(key)
            if await store.swap(key, old, Record(b"%d" % (int(old.value if old else 0) + 1))):
                return

    await asyncio.gather(*(increment() for _ in range(12)))
    assert await store.get(key) == Record(b"12")


async def test_cancelled_calls_leave_no_reply_for_the_next(store, key):
    await store.put(key, b"mine")
    await store.put(key + b"2", b"theirs")
    for turns in range(15):
        for call in (store.get(key + b"2"), store.put(key + b"3", b"v")):
            task = asyncio.create_task(call)
            for _ in range(turns + 1):
                await asyncio.sleep(0)
            task.cancel()
            await asyncio.wait([task])
            assert await store.get(key) == Record(b"mine")


async def test_it_agrees_with_a_dictionary(store, key):
    rng, model = random.Random(1), {}
    for _ in range(150):
        each = key + rng.choice([b"a", b"b", b"c"])
        new = Record(rng.randbytes(rng.randrange(3)), rng.randrange(2))
        old = await store.get(each)
        assert old == model.get(each)
        match rng.randrange(3):
            case 0:
                await store.put(each, new.value, flags=new.flags)
                model[each] = new
            case 1:
                assert await store.swap(each, old, new)
                model[each] = new
            case 2:
                assert await store.delete(each) == (model.pop(each, None) is not None)


async def test_data_outlives_a_closed_store_which_refuses_calls(url, key, fails):
    async with open_store(url) as store:
        await store.put(key, b"v", flags=3, ttl=60)
    with fails("closed"):
        await store.put(key, b"lost")
    async with open_store(url) as store:
        record = await store.get(key)
    assert (record.value, record.flags, record.ttl) == (b"v", 3, pytest.approx(60, abs=10))
