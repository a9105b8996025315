import contextlib
import socket
import sys

import pytest
from pymemcache.client.base import Client

from microfuge.bench.load import driver, exchanges
from microfuge.bench.load.driver import Driver, key_of
from microfuge.bench.load.targets.base import value_of
from microfuge.core.errors import StoreError
from microfuge.core.units import Address
from tests.support import processes

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs epoll")


@pytest.fixture
def address():
    with processes.memcached() as server:
        yield Address(*server.address)


@pytest.mark.parametrize("size", [1, 100, 20_000])
def test_a_fill_writes_each_key_once(address, size):
    with exchanges.connect(address) as connection, contextlib.closing(Client(address)) as client:
        exchanges.fill(connection, range(4000, 4300), size)
        assert [exchanges.stat(connection, name) for name in ("cmd_set", "curr_items")] == [300] * 2
        found = client.get_many([key_of(number) for number in (3999, 4000, 4299, 4300)])
    assert found == {key_of(4000): value_of(size), key_of(4299): value_of(size)}


def test_it_counts_what_the_server_counts(address):
    with exchanges.connect(address) as first, exchanges.connect(address) as second:
        exchanges.fill(first, range(100), 5000)
        run = Driver([first, second], *exchanges.hits(5000), 16)
        run.at_random_for(0.05, range(100), seed=1)
        assert exchanges.stat(second, "get_hits") == run.requests > 0
    assert 0 < run.latency(0.5) <= run.latency(0.99)
    assert 0 < run.busy_seconds <= run.seconds


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda reply: b"END\r\n", "wrong reply"),
        (lambda reply: reply.replace(key_of(0), key_of(1)), "wrong reply"),
        (lambda reply: reply.replace(value_of(10), bytes(10)), "wrong reply"),
        (lambda reply: reply + b"END\r\n", "wrong reply"),
        (lambda reply: reply[:-1], "sent nothing"),
        (lambda reply: b"", "closed"),
    ],
)
def test_anything_but_the_right_reply_ends_the_run(monkeypatch, spoil, message):
    monkeypatch.setattr(driver, "STALL_SECONDS", 0.05)
    exchange = exchanges.hits(10)
    ours, theirs = socket.socketpair()
    with ours, theirs:
        if reply := spoil(exchange.reply.replace(driver.KEY, key_of(0))):
            theirs.sendall(reply)
        else:
            theirs.shutdown(socket.SHUT_WR)
        with pytest.raises(StoreError, match=message):
            Driver([ours], *exchange, 1).once_each(range(1))
