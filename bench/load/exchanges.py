"""What the compiled driver sends and expects, and the sockets that it does so on."""

import socket
import struct
from typing import NamedTuple

from microfuge.bench.load.driver import KEY, STALL_SECONDS, Driver
from microfuge.bench.load.targets.base import value_of
from microfuge.bench.load.targets.memcached import login_request
from microfuge.core.errors import StoreError
from microfuge.core.net.failures import describe
from microfuge.core.units import Address

FILL_DEPTH = 128

_STORED = b"STORED\r\n"


class Exchange(NamedTuple):
    request: bytes
    reply: bytes


def hits(value_bytes: int) -> Exchange:
    reply = b"VALUE %b 0 %d\r\n%b\r\nEND\r\n" % (KEY, value_bytes, value_of(value_bytes))
    return Exchange(b"get %b\r\n" % KEY, reply)


def sets(value_bytes: int) -> Exchange:
    return Exchange(b"set %b 0 0 %d\r\n%b\r\n" % (KEY, value_bytes, value_of(value_bytes)), _STORED)


def fill(connection: socket.socket, keys: range, value_bytes: int) -> None:
    Driver([connection], *sets(value_bytes), FILL_DEPTH).once_each(keys)


def open_socket(address: Address) -> socket.socket:
    try:
        connection = socket.create_connection(address, STALL_SECONDS)
    except OSError as error:
        raise StoreError(f"cannot connect to {address}: {describe(error)}") from None
    # Python's own timeout would make the socket non-blocking, which the driver cannot send on.
    connection.settimeout(None)
    for limit in (socket.SO_SNDTIMEO, socket.SO_RCVTIMEO):
        connection.setsockopt(socket.SOL_SOCKET, limit, struct.pack("ll", STALL_SECONDS, 0))
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def connect(address: Address, token: bytes | None = None) -> socket.socket:
    """Open a connection to a memcached server."""
    connection = open_socket(address)
    try:
        if token and ask(connection, login_request(token), b"\r\n") != _STORED:
            raise StoreError(f"{address} refused the token")
        # Waiting for an answer keeps thousands of connections from overflowing the listen queue.
        ask(connection, b"mn\r\n", b"\r\n")
    except BaseException:
        connection.close()
        raise
    return connection


def ask(connection: socket.socket, request: bytes, ending: bytes) -> bytes:
    reply = b""
    try:
        connection.sendall(request)
        while not reply.endswith(ending):
            if not (more := connection.recv(1 << 16)):
                raise StoreError("the server closed a connection")
            reply += more
    except OSError as error:
        raise StoreError(f"the server did not answer: {describe(error)}") from None
    return reply


def stat(connection: socket.socket, name: str) -> int:
    reply = ask(connection, b"stats\r\n", b"END\r\n")
    return int(reply.partition(b"STAT %b " % name.encode())[2].split()[0])
