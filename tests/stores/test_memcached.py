import contextlib
import socket

import pymemcache
import pytest

from microfuge.clients import Record, open_store
from microfuge.core.errors import OutcomeUnknown, StoreBusy
from tests.clients.support import fake_server
from tests.support.processes import free_port
from tests.support.processes import memcached as memcached_server
from tests.support.relay import Relay


async def test_other_clients_share_its_keys_and_flags(memcached):
    other = pymemcache.Client(memcached.address, default_noreply=False)
    async with open_store(f"memcached://127.0.0.1:{memcached.port}") as store:
        other.set("shared", b"theirs", flags=5)
        assert await store.get(b"shared") == Record(b"theirs", 5)
        await store.put(b"shared", b"ours")
        assert other.get("shared") == b"ours"
    other.close()


async def test_a_write_that_may_have_changed_something_says_so(memcached, fails):
    async with (
        Relay(memcached.port) as relay,
        open_store(f"memcached://127.0.0.1:{relay.port}") as store,
    ):
        relay.replies_to_lose = 1
        with fails("connection", OutcomeUnknown):
            await store.put(b"secret", b"v")
        assert relay.sent.count(b"secret") == 1
        relay.replies_to_lose = 2
        with fails("connection"):
            await store.get(b"secret")
        with fails("too large", OutcomeUnknown):
            await store.put(b"secret", bytes(5 << 20))


@pytest.mark.parametrize("login", ["", "me:wrong-secret@"])
async def test_open_checks_the_password(tmp_path, fails, login):
    (tmp_path / "users").write_text("me:secret\n")
    with memcached_server("-Y", tmp_path / "users") as server:
        with fails("password is wrong or missing"):
            await open_store(f"memcached://{login}127.0.0.1:{server.port}").open()
        async with open_store(f"memcached://me:secret@127.0.0.1:{server.port}") as store:
            assert await store.get(b"auth") is None


async def test_open_names_a_server_that_is_down(fails):
    address = f"127.0.0.1:{free_port()}"
    with fails(f"{address}: connection refused"):
        await open_store(f"memcached://{address}").open()


async def test_a_server_at_its_limit_of_connections_is_not_taken_for_an_old_one(fails):
    async def refuse(writer):  # A real one hangs up as it says this, and the words may be lost.
        writer.write(b"ERROR Too many open connections\r\n")

    async with fake_server(refuse) as (host, port):
        with fails("too many clients"):
            await open_store(f"memcached://{host}:{port}").open()


async def test_a_server_that_turns_connections_away_is_busy():
    with memcached_server("-c", 40, "-t", 1) as server, contextlib.ExitStack() as others:
        async with open_store(f"memcached://127.0.0.1:{server.port}") as store:
            for _ in range(40):
                others.enter_context(socket.create_connection(server.address))
            for _ in range(20):
                with pytest.raises(StoreBusy):
                    await store.put(b"k", b"v")


async def test_a_server_without_cas_refuses_conditional_writes(fails):
    with memcached_server("-C") as server:
        async with open_store(f"memcached://127.0.0.1:{server.port}") as store:
            await store.put(b"k", b"v")
            with fails("-C"):
                await store.swap(b"k", Record(b"v"), None)
