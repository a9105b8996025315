"""Seeded random commands get the same replies from us as from real memcached.

We get each batch pipelined and split at random bytes. memcached gets a command at a time, since
whether it pads a counter depends on whether an unsent reply still holds the item.
"""

import asyncio
import base64
import contextlib
import random
import re

import pytest

from tests.support import binary
from tests.support.commands import KEYS, RAW_KEYS, Commands
from tests.support.processes import memcached
from tests.support.servers import gateway_server
from tests.support.wire import connect

FEATURES_OFF = ["-t1", "-W", "-o", "no_lru_crawler,no_lru_maintainer,no_slab_reassign"]


def comparable_text(replies, gateway):
    replies = re.sub(rb" t(\d+)", lambda ttl: b" t%d" % (-int(ttl[1]) // 500 * -500), replies)
    replies = re.sub(rb" l\d\d?\b", b" l0", replies)
    if gateway:
        replies = re.sub(rb"( c|VALUE \S+ \d+ \d+ )[1-9]\d*", rb"\1?", replies)
    return replies.split(b"\r\n")


def comparable_packets(replies, gateway):
    return [reply._replace(cas=reply.cas > 0) if gateway else reply for reply in replies]


def is_flush(command):
    flushes = (binary.Opcode.FLUSH, binary.Opcode.FLUSHQ)
    return command == b"flush_all\r\n" or (command[0] == 0x80 and command[1] in flushes)


async def send_in_pieces(wire, data, rng):
    while data:
        length = rng.choice([1, 2, rng.randint(1, 40), rng.randint(1, 2000)])
        wire.send(data[:length])
        data = data[length:]
        await asyncio.sleep(0)
        await asyncio.sleep(0)


async def tokens_in(wire):
    keys = {key: key for key in KEYS} | {key: base64.b64encode(key) + b" b" for key in RAW_KEYS}
    replies = await wire.ask(b"".join(b"me %b\r\n" % sent for sent in keys.values()))
    tokens = re.findall(rb"EN\r\n| cas=(\d+)", replies)
    return {key: int(token) for key, token in zip(keys, tokens, strict=True) if token}


async def compare(ours, theirs, rng, gateway):
    """Each side is a text connection and a binary one."""
    commands = Commands(rng, gateway=gateway)
    for _ in range(50):
        in_binary = rng.random() < 0.35
        batch, expected = [], []
        while len(batch) < 25 and not (batch and is_flush(batch[-1])):
            commands.tokens = await tokens_in(theirs[0])
            if in_binary:
                batch.append(commands.binary())
                expected += await binary.ask(theirs[1], batch[-1])
            else:
                batch.append(commands.text())
                expected.append(await theirs[0].ask(batch[-1]))

        await send_in_pieces(ours[in_binary], b"".join(batch), rng)
        if in_binary:
            replies = comparable_packets(await binary.ask(ours[1]), gateway)
            assert replies == comparable_packets(expected, gateway), batch
        else:
            replies = comparable_text(await ours[0].replies(), gateway)
            assert replies == comparable_text(b"".join(expected), gateway), batch
        if is_flush(batch[-1]):
            await ours[0].ask(b"ms spare 0\r\n\r\n")  # memcached spends a cas token on a flush


@pytest.mark.parametrize("seed", range(6))
async def test_random_commands_get_the_same_replies(start, seed):
    async with contextlib.AsyncExitStack() as stack:
        servers = (
            await stack.enter_async_context(start()),
            stack.enter_context(memcached(*FEATURES_OFF)),
        )
        ours, theirs = [
            [await stack.enter_async_context(connect(server.address)) for _ in range(2)]
            for server in servers
        ]
        await compare(ours, theirs, random.Random(seed), start is gateway_server)
