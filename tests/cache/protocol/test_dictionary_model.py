"""Seeded random pipelines of commands must be answered as a plain dictionary would."""

import random
import re

import pytest

from microfuge.clients import open_store
from tests.support.servers import HeldStore, cache_server, gateway_server
from tests.support.wire import connect, set_command

KEYS = [b"k%d" % number for number in range(12)]
NOT_NUMERIC = b"CLIENT_ERROR cannot increment or decrement non-numeric value"


class Model:
    """Each method makes up a command, applies it, and returns it with its expected reply."""

    def __init__(self, rng, plain_cache):
        self.rng, self.items, self.plain_cache = rng, {}, plain_cache

    def any_command(self):
        choices = [self.get, self.store, self.count, self.delete, self.touch, self.flush]
        return self.rng.choices(choices, [8, 10, 4, 2, 1, 0.5])[0](self.rng.choice(KEYS))

    def maybe_quiet(self, reply):
        return (b" noreply", b"") if self.rng.random() < 0.3 else (b"", reply + b"\r\n")

    def get(self, key):
        keys = [key, *self.rng.choices(KEYS, k=self.rng.randrange(4))]
        found = [(key, *self.items[key]) for key in keys if key in self.items]
        values = [b"VALUE %b %d %d\r\n%b\r\n" % (k, flags, len(v), v) for k, v, flags in found]
        return b"get %b\r\n" % b" ".join(keys), b"".join(values) + b"END\r\n"

    def store(self, key):
        rng, old = self.rng, self.items.get(key)
        command = rng.choice([b"set", b"set", b"add", b"replace", b"append", b"prepend"])
        value = rng.choice([b"", b"%d" % rng.randrange(99), b"x" * rng.randrange(1, 40_000)])
        flags, exptime = rng.choice([0, 0, 7]), rng.choice([0, 0, 0, 1000, -1])
        stored = command == b"set" or (command == b"add") == (old is None)
        if stored and command in (b"append", b"prepend"):
            self.items[key] = (old[0] + value if command == b"append" else value + old[0], old[1])
        elif stored and exptime < 0:
            self.items.pop(key, None)
        elif stored:
            self.items[key] = (value, flags)
        extra, reply = self.maybe_quiet(b"STORED" if stored else b"NOT_STORED")
        return set_command(key, value, flags, exptime, command, extra), reply

    def count(self, key):
        command, delta = self.rng.choice([b"incr", b"decr"]), self.rng.choice([1, 50, 2**64 - 1])
        value, flags = self.items.get(key, (None, 0))
        if value is None:
            reply = b"NOT_FOUND"
        elif not re.match(rb" *\d+( |$)", value) or int(value.split()[0]) >= 2**64:
            reply = NOT_NUMERIC
        else:
            old = int(value.split()[0])
            number = old + delta if command == b"incr" else max(old - delta, 0)
            reply = b"%d" % (number % 2**64)
            self.items[key] = (reply.ljust(len(value)) if self.plain_cache else reply, flags)
        extra, reply = self.maybe_quiet(reply)
        return b"%b %b %d%b\r\n" % (command, key, delta, extra), reply

    def delete(self, key):
        extra, reply = self.maybe_quiet(b"DELETED" if self.items.pop(key, None) else b"NOT_FOUND")
        return b"delete %b%b\r\n" % (key, extra), reply

    def touch(self, key):
        extra, reply = self.maybe_quiet(b"TOUCHED" if key in self.items else b"NOT_FOUND")
        return b"touch %b 500%b\r\n" % (key, extra), reply

    def flush(self, _):
        if self.plain_cache:
            self.items.clear()
        return b"flush_all\r\n", b"OK\r\n"


async def check(server, seed, plain_cache=False):
    rng = random.Random(seed)
    model = Model(rng, plain_cache)
    async with connect(server.address) as one, connect(server.address) as other:
        for _ in range(60):
            batch = [model.any_command() for _ in range(rng.randrange(1, 30))]
            commands, replies = map(b"".join, zip(*batch, strict=True))
            assert await rng.choice([one, other]).ask(commands) == replies
        return await one.stats()


@pytest.mark.parametrize("seed", range(5))
async def test_the_cache(seed):
    async with cache_server() as server:
        await check(server, seed, plain_cache=True)


@pytest.mark.parametrize("seed", range(5))
async def test_the_gateway_with_a_tiny_cache_and_an_uneven_store(seed):
    store, rng = HeldStore(), random.Random(seed)
    store.delay = lambda: rng.choice([0, 0, 0, 0.001])
    cache = {"memory": "64KB", "absent_ttl": f"{seed % 2}m"}
    async with gateway_server(store, cache=cache) as server:
        assert (await check(server, seed))["evictions"] > 0


async def test_the_gateway_on_leveldb(tmp_path):
    async with (
        open_store(f"leveldb:{tmp_path}") as store,
        gateway_server(store, cache={"memory": "64KB"}) as server,
    ):
        await check(server, seed=9)
