import asyncio
import contextlib
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from microfuge import Rejected
from microfuge.clients import aio
from microfuge.loaders.hints import parse_hint

PARTS = [b"store:", b"class:", b"stale:", b"refresh", b",", b":", b"db", b"7", b"\xb2", b"9" * 9]


@given(st.lists(st.sampled_from(PARTS) | st.binary(max_size=2)).map(b"".join))
def test_any_hint_is_understood_or_refused_in_one_plain_line(token):
    try:
        hint = parse_hint(token)
    except ValueError as error:
        assert str(error).isascii() and str(error).isprintable()
    else:
        assert hint.store is None or b"store:" + hint.store.encode("ascii") in token


@pytest.mark.parametrize("seed", range(3))
async def test_whatever_callers_do_no_ticket_is_left_and_no_deleted_value_returns(start, seed):
    server, watcher, *_ = await start(store={"concurrency": 2})
    rng, versions = random.Random(seed), dict.fromkeys([b"k:%d" % n for n in range(6)], 0)
    deleted_below, answers = dict(versions), 0

    async def read(client, key):
        nonlocal answers

        async def load():
            version = versions[key]
            await asyncio.sleep(rng.choice([0, 0.002]))
            if rng.random() < 0.2:
                raise ZeroDivisionError
            return b"%d" % version

        least, deadline = deleted_below[key], rng.choice([None, 0, 0.003, 5])
        options = {"store": rng.choice(["db", "db", None]), "stale": 60, "lease": 3600}
        with contextlib.suppress(Rejected, ZeroDivisionError, TimeoutError):
            async with asyncio.timeout(rng.choice([0, 0.001, None, None])):
                value = await client.get_or_load(key, load, deadline=deadline, **options)
            assert int(value) >= least
            answers += 1

    async def caller():
        async with aio.Client(*server.front.address) as client:
            for _ in range(100):
                key, luck = rng.choice(list(versions)), rng.random()
                if luck < 0.1:
                    version = versions[key] = versions[key] + 1
                    await client.delete(key)
                    deleted_below[key] = max(deleted_below[key], version)
                elif luck < 0.4:
                    await client.touch(key, -1)
                else:
                    await read(client, key)

    await asyncio.gather(*(caller() for _ in range(8)))
    await watcher.until_stat("tickets_granted", 0)
    stats = await watcher.stats()
    assert (stats["tickets_waiting"], stats["reads_stale"] > 0, answers > 100) == (0, True, True)
