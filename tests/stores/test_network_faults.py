"""Broken links and restarts, for the stores that are servers."""

import asyncio
import resource
import socket

import pytest

from microfuge.clients import Record, open_store
from microfuge.core.errors import OutcomeUnknown
from microfuge.stores import limits
from tests.support.dataserver import dataserver_process
from tests.support.http_store import http_store
from tests.support.processes import free_port, redis_server
from tests.support.relay import Relay


@pytest.fixture(params=["dataserver", "redis", "http"])
def scheme(request):
    return request.param


@pytest.fixture
async def relay(scheme, request):
    async with Relay(request.getfixturevalue(scheme).port) as relay:
        yield relay


@pytest.fixture
async def store(scheme, relay):
    async with open_store(f"{scheme}://127.0.0.1:{relay.port}") as store:
        await store.put(b"secret", b"old")  # Leaves a connection to be used again.
        relay.sent.clear()
        yield store


@pytest.mark.parametrize(
    ("write", "result"),
    [
        (lambda store, old: store.put(b"secret", b"new"), Record(b"new")),
        (lambda store, old: store.put(b"secret", b"new", flags=1), Record(b"new", 1)),
        (lambda store, old: store.swap(b"secret", old, Record(b"new")), Record(b"new")),
        (lambda store, old: store.delete(b"secret"), None),
    ],
    ids=["put", "put-with-flags", "swap", "delete"],
)
async def test_a_write_whose_reply_is_lost_is_sent_once(store, relay, fails, write, result):
    old = await store.get(b"secret")
    relay.sent.clear()
    relay.replies_to_lose = 1
    with fails("connection", OutcomeUnknown):
        await write(store, old)
    assert relay.sent.count(b"secret") == 1
    assert await store.get(b"secret") == result


async def test_a_read_tries_again_only_once(store, relay, fails):
    relay.replies_to_lose = 1
    assert await store.get(b"secret") == Record(b"old")
    relay.replies_to_lose = 2
    with fails("connection"):
        await store.get(b"secret")


async def test_512_calls_are_in_flight_at_once(store, relay):
    # With the relay, each call takes three descriptors, and 1,024 is a common soft limit.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2048), hard))
    keys = [b"key-%03d" % number for number in range(512)]
    relay.hold_replies()
    writes = asyncio.gather(*(store.put(key, b"v") for key in keys))
    async with asyncio.timeout(20):
        while relay.sent.count(b"key-") < len(keys):
            await asyncio.sleep(0.005)
    relay.release_replies()
    await writes


async def test_a_silent_server_meets_the_backstop(scheme, relay, fails, monkeypatch):
    monkeypatch.setattr(limits, "BACKSTOP_SECONDS", 0.1)
    async with open_store(f"{scheme}://127.0.0.1:{relay.port}") as store:
        # A write that is still waiting to connect is not yet of unknown outcome.
        while await asyncio.gather(store.put(b"secret", b"old"), return_exceptions=True) != [None]:
            pass
        relay.hold_replies()
        with fails("in time", OutcomeUnknown):
            await store.put(b"secret", b"v")
        with fails("in time"):
            await store.get(b"secret")


async def test_a_store_that_was_down_is_used_again_once_it_is_back(scheme, fails):
    start = {"dataserver": dataserver_process, "redis": redis_server, "http": http_store}[scheme]
    port = free_port()
    with start(port=port) as server:
        async with open_store(f"{scheme}://127.0.0.1:{port}") as store:
            await asyncio.gather(*(store.put(b"secret", b"v") for _ in range(5)))
            server.process.kill()
            await asyncio.to_thread(server.process.wait)
            with fails("refused"):
                await store.get(b"secret")
            with fails("refused"):
                await store.put(b"secret", b"v")
            with start(port=port):
                await store.put(b"secret", b"back")
                assert await store.get(b"secret") == Record(b"back")


async def test_open_names_a_server_that_refuses_connections(scheme, fails):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        with fails(f"{address}: connection refused"):
            await open_store(f"{scheme}://me:secret@{address}").open()


@pytest.mark.parametrize("scheme", ["dataserver", "redis", "rediss", "https"])
async def test_open_gives_up_on_a_silent_server(scheme, fails, monkeypatch):
    monkeypatch.setattr(limits, "OPEN_TIMEOUT_SECONDS", 0.05)
    with socket.create_server(("127.0.0.1", 0)) as silent, fails("in time"):
        await open_store(f"{scheme}://127.0.0.1:{silent.getsockname()[1]}").open()
