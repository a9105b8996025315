import socket
import sys

import pytest

from microfuge import StoreError
from microfuge.bench.load.driver import KEY, key_of
from microfuge.bench.load.paced import Stream, offer

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs epoll")

VALUE = b"VA 1\r\nv\r\n"


def offered(replies, rate=1000):
    """Offer 10 ms of reads to a server that has said all that it will, and reads nothing."""
    ours, theirs = socket.socketpair()
    with ours, theirs:
        theirs.sendall(replies)
        stream = Stream([ours], b"mg %b\r\n" % KEY, VALUE, range(5, 8), rate, deadline=0.005)
        offer([stream], 0, 0.01)
        return stream, theirs.recv(1000)


def test_replies_are_counted_by_kind_and_keys_come_in_turn():
    stream, sent = offered(VALUE + b"SERVER_ERROR a\r\n" * 2 + VALUE + b"SERVER_ERROR b\r\nVA 1")
    assert (stream.offered, stream.values, stream.errors) == (10, 2, {"a": 2, "b": 1})
    assert sent == b"".join(b"mg %b\r\n" % key_of(5 + number % 3) for number in range(10))


def test_reads_that_a_full_socket_keeps_back_still_count_as_offered():
    stream, _ = offered(b"", rate=10_000_000)
    assert (stream.offered, stream.on_time) == (100_000, 0)


def test_a_wrong_reply_ends_the_run():
    with pytest.raises(StoreError, match="wrong reply"):
        offered(b"EN\r\n")
