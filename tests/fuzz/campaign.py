"""Feeds mangled commands to the sanitized build until time is up. A seed replays a failure."""

import argparse
import asyncio
import contextlib
import itertools
import logging
import random
import re
import sys
import time
from pathlib import Path

import uvloop
from exact_feed import feed

from microfuge.cache.protocol import text_parser
from microfuge.cache.protocol.binary_parser import BinaryParser
from microfuge.cache.protocol.binary_writer import BinaryWriter
from microfuge.cache.protocol.text_writer import TextWriter
from microfuge.cache.server.service import Service
from microfuge.cache.storage.pool import MemoryPool
from microfuge.cache.storage.table import Table
from tests.support.binary import Opcode, packet
from tests.support.commands import Commands
from tests.support.servers import cache_server, gateway_server
from tests.support.wire import connect, set_command

MAX_VALUE_BYTES = 4000
SERVER_EVERY = 10
SCRAPS = [
    *b"\r\n|\n|\r| |  |\0|\xff|\x80|=|====|-|+|0|-1| b| q| O| Pd| Pd1 O1| noreply".split(b"|"),
    *(b"%d" % (2**bits - less) for bits in (8, 31, 32, 63, 64) for less in (0, 1)),
    b"k" * 251,
    b"QUJD" * 62,
    b"x" * 8192,
]
EXTRA_TEXT = [b"stats\r\n", b"stats  reset \r\n", b"me a\r\n", b"me YQ== b\r\n", b"flush_all 1\r\n"]
EXTRA_BINARY = [packet(Opcode.STAT), packet(Opcode.AUTH, b"PLAIN", b"\0a\0b")]
LOGINS = [set_command(b"auth", b"shop secret"), packet(Opcode.AUTH, b"PLAIN", b"\0shop\0secret")]


def mangle(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        # Most of the syntax is near the start.
        at = rng.randint(0, min(len(data), rng.choice([24, 50, len(data)])))
        length = rng.choice([0, 1, 1, 4, len(data)])
        data[at : at + length] = rng.choice(
            [b"", rng.choice(SCRAPS), rng.randbytes(min(length, 4))]
        )
    return bytes(data)


def make_stream(rng, in_binary):
    commands = Commands(rng)
    make, extras = (commands.binary, EXTRA_BINARY) if in_binary else (commands.text, EXTRA_TEXT)
    share = rng.choice([0.03, 0.2, 0.8])
    chosen = (rng.choice(extras) if rng.random() < 0.05 else make() for _ in range(40))
    return b"".join(mangle(each, rng) if rng.random() < share else each for each in chosen)


def split(data, rng):
    start = 0
    while start < len(data):
        length = rng.choice([1, 1, 2, 5, 24, 300])
        yield data[start : start + length]
        start += length


def replies_to(pieces, in_binary):
    table = Table(MemoryPool(16_000))  # small enough to evict and compact
    service = Service(table, MAX_VALUE_BYTES, lambda *_: b"STAT a 1\r\nEND")
    service.set_deadlines({b"k": 0.01})
    parser, writer = (
        (BinaryParser, BinaryWriter) if in_binary else (text_parser.TextParser, TextWriter)
    )
    replies = feed(parser(MAX_VALUE_BYTES), service, writer(), pieces)
    return re.sub(
        rb"( t|exp=)\d+", b"", replies
    )  # an expiry given as a date follows the real clock


async def send_to_server(rng, stream, in_binary):
    """This reaches the connection, the login, and the gateway's backlog."""
    start = rng.choice([cache_server, gateway_server])
    settings = {"tenants": {"shop": {"token": "secret"}}, "cache": {"memory": "64KB"}}
    login = LOGINS[in_binary] if rng.random() < 0.8 else mangle(LOGINS[in_binary], rng)
    async with start(**settings) as server, connect(server.address) as wire:
        with contextlib.suppress(ConnectionError):
            for piece in split(login + stream, rng):
                if wire.writer.is_closing():
                    return
                wire.send(piece)
                await asyncio.sleep(0)
            if rng.random() < 0.8 and not wire.writer.is_closing():
                wire.writer.write_eof()
                await asyncio.wait_for(wire.reader.read(), 30)


class Complaints(logging.Handler):
    """Exceptions that the event loop, the gateway or `noexcept` code would only have logged."""

    def __init__(self):
        super().__init__()
        self.seen = []
        logging.getLogger().addHandler(self)
        sys.unraisablehook = lambda failure: self.seen.append(repr(failure.exc_value))

    def emit(self, record):
        if record.exc_info:
            self.seen.append(self.format(record))


async def run(first_seed, seconds):
    complaints, end_at = Complaints(), time.monotonic() + seconds
    for seed in itertools.count(first_seed):
        # The sanitizer ends the process without unwinding, so the seed must be out beforehand.
        print(f"\rseed {seed}", end=" ", file=sys.stderr, flush=True)
        rng = random.Random(seed)
        in_binary = rng.random() < 0.4
        stream = make_stream(rng, in_binary)
        whole, in_pieces = (
            replies_to([stream], in_binary),
            replies_to(split(stream, rng), in_binary),
        )
        assert whole == in_pieces, "the replies depend on where the stream is split"
        if seed % SERVER_EVERY == 0:
            await send_to_server(rng, stream, in_binary)
        assert not complaints.seen, complaints.seen[0]
        if time.monotonic() > end_at:
            print(f"\n{seed + 1 - first_seed} streams, no fault found", file=sys.stderr)
            return


if __name__ == "__main__":
    options = argparse.ArgumentParser("make fuzz", description=__doc__)
    options.add_argument("--seconds", type=float, default=60)
    options.add_argument("--seed", type=int, default=random.randrange(10**9), help="the first one")
    arguments = options.parse_args()
    assert b"__asan_" in Path(text_parser.__file__).read_bytes(), "this build is not sanitized"
    uvloop.run(run(arguments.seed, arguments.seconds))
