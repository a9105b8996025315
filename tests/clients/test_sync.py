"""What the sync clients add, and the faults of pymemcache that they do not have."""

import asyncio
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from microfuge.clients import sync
from tests.clients.support import Threaded
from tests.support.processes import free_port
from tests.support.relay import Relay
from tests.support.servers import HeldStore, gateway_server
from tests.support.wire import until


@pytest.mark.parametrize(
    "make",
    [
        sync.Client,
        sync.PooledClient,
        lambda server: sync.PooledClient(server, max_pool_size=3),
        lambda server: sync.HashClient([server]),
        lambda server: sync.HashClient([server], use_pooling=True),
    ],
)
def test_sixteen_threads_each_read_their_own_noreply_writes(make, stock, key):
    client = make(stock.address)

    def work(thread):
        name = key + b"%d" % thread
        for turn in range(50):
            client.set(name, b"%d %d" % (thread, turn))
            assert client.get(name, deadline=turn % 2 or None) == b"%d %d" % (thread, turn)

    with ThreadPoolExecutor(16) as threads:
        list(threads.map(work, range(16)))
    client.close()


def test_a_full_pool_makes_calls_wait_and_opens_no_more(stock, key):
    client = sync.PooledClient(stock.address, max_pool_size=2)
    before = client.stats()[b"total_connections"]
    with ThreadPoolExecutor(100) as threads:
        assert list(threads.map(client.get, [key] * 100)) == [None] * 100
    assert client.stats()[b"total_connections"] - before <= 1


def test_an_idle_connection_is_replaced_after_pool_idle_timeout(stock):
    client = sync.PooledClient(stock.address, pool_idle_timeout=1e-6)
    before = client.stats()[b"total_connections"]
    assert client.stats()[b"total_connections"] > before


async def test_a_pooled_read_passes_another_threads_slow_one():
    store = HeldStore()
    async with gateway_server(store) as gateway:
        client = Threaded(sync.PooledClient(gateway.address, default_noreply=False))
        await client.set("hot", b"v")
        store.hold("get")
        slow = asyncio.create_task(client.get("cold"))
        await until(lambda: store.keys_of("get"))
        assert await client.get("hot", deadline=0.02) == b"v"
        store.release()
        assert await slow is None
        await client.close()


@pytest.mark.parametrize("pooled", [False, True])
def test_ignore_exc_with_all_servers_down_keeps_each_results_shape(pooled):
    servers = [("127.0.0.1", free_port()) for _ in range(2)]
    client = sync.HashClient(servers, ignore_exc=True, use_pooling=pooled)
    for retry_timeout in (60, 60, 0, 0, 0, 0):  # Failing, skipped, retried, and at last dead.
        client.retry_timeout = retry_timeout
        assert sorted(client.set_many(dict.fromkeys("abcdef", b"v"))) == list("abcdef")
        assert (client.get("k", []), client.gets("k")) == ([], (None, None))


def test_nagles_algorithm_is_off_by_default(stock, key):
    opened = []

    class Sockets:
        def __getattr__(self, name):
            return getattr(socket, name)

        def socket(self, *args):
            opened.append(socket.socket(*args))
            return opened[-1]

    client = sync.Client(stock.address, socket_module=Sockets())
    client.set(key, b"v")
    assert opened[0].getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


def test_batches_larger_than_the_socket_buffers_do_not_deadlock(stock, key):
    client = sync.Client(stock.address, default_noreply=False, key_prefix=key, timeout=60)
    values = {b"%0200d" % number: bytes(500) for number in range(20_000)}
    assert client.set_many(values) == []
    assert client.get_many(values, deadline=60) == values


async def test_retrying_repeats_a_set_and_never_an_incr(stock, key):
    async with Relay(stock.port) as relay:
        inner = sync.Client(("127.0.0.1", relay.port), default_noreply=False)
        client = Threaded(sync.RetryingClient(inner, attempts=3))
        relay.replies_to_lose = 2
        assert await client.set(key, b"0", deadline=60)
        relay.replies_to_lose = 1
        with pytest.raises(sync.MemcacheUnexpectedCloseError):
            await client.incr(key, 1)
        assert await client.get(key) == b"1"
        await client.close()


async def test_calls_that_fail_together_count_once_against_their_server(stock, key):
    async with Relay(stock.port) as relay:
        servers = [("127.0.0.1", relay.port)]
        client = Threaded(sync.HashClient(servers, use_pooling=True, retry_timeout=0))
        relay.hold_replies()
        calls = asyncio.gather(*(client.incr(key, 1) for _ in range(8)), return_exceptions=True)
        await until(lambda: relay.sent.count(key) == 8)
        await relay.reset()
        assert {type(error) for error in await calls} == {ConnectionResetError}
        relay.release_replies()
        assert [await client.get(key, b"miss") for _ in range(2)] == [b"miss"] * 2
        await client.close()


@pytest.mark.parametrize("when", [{}, {"deadline": 0}])
@pytest.mark.parametrize("kind", ["Client", "PooledClient", "HashClient"])
async def test_under_ignore_exc_a_rejected_key_costs_no_other(new_client, when):
    store = HeldStore()
    store.delay = lambda: 0.01
    rules = {"deadlines": {"hot": "1ms"}, "on_reject": "error"}
    async with gateway_server(store, tenants={"default": rules}) as gateway:
        client = new_client(gateway.address, ignore_exc=True)
        await client.get_many([f"hot{n}" for n in range(4)], deadline=10)
        await client.set("hit", b"v")
        store.preload(b"hot", b"v")
        assert await client.get_many(["hot", "hit"], **when) == {"hit": b"v"}
