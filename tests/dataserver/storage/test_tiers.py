import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st

from microfuge.clients import open_store
from microfuge.core.errors import SettingsError, StoreError
from microfuge.dataserver.storage.database import Database
from microfuge.dataserver.storage.tiers import key_ranges
from tests.support.dataserver import dataserver, store_of

KEYS = [b"a1", b"a2", b"b1", b"c1"]
SHORT = st.lists(st.sampled_from(b"\0ab\xff"), max_size=3).map(bytes)


def tiered(tmp_path, *prefixes, fast="fast", slow="slow", **own):
    tenants = {"a": {"slow_prefixes": prefixes}}
    return dataserver(tmp_path / fast, tenants, slow_dir=str(tmp_path / slow), **own)


def keys_by_tier(server):
    engines = server.node.tenants["a"].keyspace.engines
    return [[key for key, _ in each.database.entries(b"", None)] for each in engines]


@pytest.fixture
async def split(tmp_path):
    async with tiered(tmp_path, "a") as server, store_of(server) as store:
        await asyncio.gather(*(store.put(key, key, ttl=600) for key in KEYS))
        assert keys_by_tier(server) == [[b"b1", b"c1"], [b"a1", b"a2"]]


@given(st.lists(SHORT, max_size=4), SHORT)
def test_a_key_is_in_one_range_and_that_agrees_with_its_prefix(prefixes, key):
    counts = [
        sum(start <= key and (stop is None or key < stop) for start, stop in ranges)
        for ranges in key_ranges(prefixes)
    ]
    assert counts == ([1, 0] if key.startswith(tuple(prefixes)) else [0, 1])


async def test_records_follow_the_rule_as_it_changes_and_at_last_are_whole_again(tmp_path, split):
    for prefixes, on_slow in [(["a2", "c"], [[b"a2", b"c1"]]), ([""], [KEYS]), ([], [])]:
        async with tiered(tmp_path, *prefixes) as server, store_of(server) as store:
            assert keys_by_tier(server)[1:] == on_slow
            assert [record.value for record in await store.get_many(KEYS)] == KEYS
            assert [key async for key, record in store.scan() if record.ttl] == KEYS
    async with dataserver(tmp_path / "fast") as server:
        assert keys_by_tier(server) == [KEYS]


@pytest.mark.parametrize("step", ["adopt", "disown"])
@pytest.mark.parametrize(("rule", "on_slow"), [("a", [b"a1", b"a2"]), ("b", [b"b1"])])
async def test_a_move_cut_short_loses_nothing(tmp_path, split, monkeypatch, step, rule, on_slow):
    def cut(*_):
        raise StoreError("cut short")

    with monkeypatch.context() as patch, pytest.raises(StoreError, match="cut short"):
        patch.setattr(Database, step, cut)
        await tiered(tmp_path, "b").__aenter__()
    async with tiered(tmp_path, rule) as server:
        assert keys_by_tier(server) == [[key for key in KEYS if key not in on_slow], on_slow]


async def test_half_a_tenant_is_never_served(tmp_path, split):
    for server, reason in [
        (dataserver(tmp_path / "fast"), "only part"),
        (dataserver(tmp_path / "slow"), "only part"),
        (tiered(tmp_path, "a", slow="new"), "not the other half"),
        (tiered(tmp_path, "a", fast="newer"), "records of another"),
        (tiered(tmp_path, "a", fast="slow", slow="fast"), "belongs in a --slow-dir"),
    ]:
        with pytest.raises(StoreError, match=reason):
            await server.__aenter__()
    async with open_store(f"leveldb:{tmp_path}/fast") as embedded:
        with pytest.raises(StoreError, match="only part"):
            await embedded.for_tenant("a", b"")


async def test_a_rule_needs_a_second_folder(tmp_path):
    with pytest.raises(SettingsError, match="need --slow-dir"):
        await dataserver(tmp_path, {"a": {"slow_prefixes": ["x"]}}).__aenter__()
    with pytest.raises(SettingsError, match="same folder"):
        tiered(tmp_path, slow="fast")


async def test_the_hit_ratio_is_measured(tmp_path):
    models = {"device": "model:4x1us", "slow_device": "model:1x1us"}
    async with tiered(tmp_path, "a1", **models) as server, store_of(server) as store:
        await store.get_many(KEYS)
        server.node.end_period()
        assert (await store.stats())["tenant"]["hit_ratio"] == 0.75
