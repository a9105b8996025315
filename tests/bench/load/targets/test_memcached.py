import asyncio
import contextlib
import math

import pytest

from microfuge import Rejected, StoreError
from microfuge.bench.load.targets.memcached import Memcached
from microfuge.core.units import Address
from tests.support import processes


@pytest.fixture(scope="module", params=["memcached", "cache"])
def address(request):
    start = processes.memcached if request.param == "memcached" else processes.microfuge
    with start(*["cache"] * (request.param == "cache")) as server:
        yield Address(*server.address)


@contextlib.asynccontextmanager
async def scripted(answer):
    """A server that sends what `answer` makes of each line, and hangs up on None."""

    async def serve(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            while (line := await reader.readline()) and (reply := answer(line.split())) is not None:
                writer.write(reply)

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield Address(*server.sockets[0].getsockname())


@pytest.mark.parametrize("dialect", ["hard", "best-effort", "classic"])
async def test_concurrent_calls_each_get_their_own_answer(address, dialect):
    keys = [b"%b%d" % (dialect.encode(), number) for number in range(50)]
    async with Memcached(address, dialect, connections=2) as target:
        assert target.dialect == dialect
        await asyncio.gather(*(target.set(key, key + b"\r\n", 0.5) for key in keys))
        await target.delete(keys[0])
        values = await asyncio.gather(*(target.get(key, math.inf) for key in keys))
        assert values == [None, *(key + b"\r\n" for key in keys[1:])]
        assert await target.get_many(keys, 0.5) == 49


async def test_a_reply_that_nobody_waits_for_goes_to_nobody_else(address):
    async with Memcached(address, "classic", connections=1) as target:
        await target.set(b"a", b"1", 1)
        abandoned = asyncio.create_task(target.get(b"a", 1))
        await asyncio.sleep(0)
        abandoned.cancel()
        assert await target.get(b"absent", 1) is None


async def test_a_servers_error_is_a_failure(address):
    async with Memcached(address, connections=1) as target:
        with pytest.raises(StoreError, match="too large"):
            await target.set(b"big", bytes(2 << 20), 1)
        assert await target.get(b"big", 1) is None


async def test_replies_and_rejections_may_come_out_of_order():
    seen = []

    def answer(words):
        if words == [b"mn"]:
            return b"MN\r\n"
        seen.append(words)
        if len(seen) == 1:
            return b""
        return b"SERVER_ERROR rejected deadline %b\r\nVA 1 %b\r\nx\r\n" % (words[-1], seen[0][-1])

    async with scripted(answer) as address, Memcached(address, connections=1) as target:
        reads = target.get(b"a", 0.5), target.get(b"b", 0.02)
        value, rejection = await asyncio.gather(*reads, return_exceptions=True)
    assert [words[3] for words in seen] == [b"Pd500000", b"Pd20000"]
    assert value == b"x"
    assert isinstance(rejection, Rejected)
    assert rejection.reason == "deadline"


@pytest.mark.parametrize("refusal", [b"ERROR\r\n", None])
async def test_a_server_without_meta_commands_gets_classic_ones(refusal):
    async with (
        scripted(lambda words: b"END\r\n" if words[0] == b"get" else refusal) as address,
        Memcached(address, connections=1) as target,
    ):
        assert target.dialect == "classic"
        assert await target.get(b"a", 1) is None


async def test_a_lost_connection_fails_its_calls_and_is_made_again():
    def answer(words):
        return None if words[1] == b"fatal" else b"END\r\n"

    async with scripted(answer) as address, Memcached(address, "classic", 1) as target:
        with pytest.raises(StoreError, match="lost"):
            await target.get(b"fatal", 1)
        while await asyncio.gather(target.get(b"a", 1), return_exceptions=True) != [None]:
            pass
