"""Gateways and twemproxy on one core, and Redis on the other with the load generator."""

import shutil
import socket
import tempfile
import time
from collections.abc import Sequence
from contextlib import AsyncExitStack, ExitStack
from typing import NamedTuple

from microfuge.bench.load import exchanges
from microfuge.bench.load.driver import KEY, Driver
from microfuge.bench.load.exchanges import Exchange
from microfuge.bench.load.targets.base import value_of
from microfuge.bench.scenarios.harness import linux, processes
from microfuge.core.units import Address

VALUE_BYTES = 200
VALUE = value_of(VALUE_BYTES)

_KEY = b"$%d\r\n%b\r\n" % (len(KEY), KEY)
_VALUE = b"$%d\r\n%b\r\n" % (VALUE_BYTES, VALUE)
REDIS_GET = Exchange(b"*2\r\n$3\r\nGET\r\n" + _KEY, _VALUE)
REDIS_SET = Exchange(b"*3\r\n$3\r\nSET\r\n" + _KEY + _VALUE, b"+OK\r\n")

# A server is quiet once it uses under a tenth of its core for this long.
QUIET_SECONDS = 0.01
QUIET_SHARE = 0.1
MAX_SETTLE_SECONDS = 10.0


class Server(NamedTuple):
    address: Address
    pid: int

    def connect(self, count: int, stack: ExitStack) -> list[socket.socket]:
        """Open connections that close with the stack."""
        return [stack.enter_context(exchanges.open_socket(self.address)) for _ in range(count)]

    def ask(self, request: bytes, ending: bytes) -> bytes:
        with exchanges.open_socket(self.address) as connection:
            return exchanges.ask(connection, request, ending)

    def settled_cpu_seconds(self) -> float:
        """Its processor time so far, once it has done the work that earlier calls left behind."""
        give_up_at = time.monotonic() + MAX_SETTLE_SECONDS
        while True:
            before = linux.cpu_seconds(self.pid)
            time.sleep(QUIET_SECONDS)
            after = linux.cpu_seconds(self.pid)
            if after - before < QUIET_SHARE * QUIET_SECONDS or time.monotonic() > give_up_at:
                return after


class RedisCounts(NamedTuple):
    keys_found: int
    keys_written: int
    commands: int

    def since(self, before: "RedisCounts") -> "RedisCounts":
        return RedisCounts(*(now - then for now, then in zip(self, before, strict=True)))


def redis_counts(redis: Server) -> RedisCounts:
    """What Redis itself says that it has done."""
    lines = redis.ask(b"INFO\r\n", b"\r\n\r\n").decode().splitlines()
    info = {name: figure for name, _, figure in (line.partition(":") for line in lines)}
    names = "keyspace_hits", "rdb_changes_since_last_save", "total_commands_processed"
    return RedisCounts(*(int(info[name]) for name in names))


class Servers:
    """Starts servers that stop with the stack."""

    def __init__(self, stack: AsyncExitStack) -> None:
        self._stack = stack
        self.server_core, self.generator_core = linux.two_cores()

    async def redis(self, keys: range) -> Server:
        address = processes.free_address()
        command = processes.redis_command(address.port, "--dbfilename", "mfbench-none.rdb")
        redis = await self._start("redis-server", command, address, self.generator_core)
        with exchanges.open_socket(address) as connection:
            Driver([connection], *REDIS_SET, exchanges.FILL_DEPTH).once_each(keys)
        return redis

    async def gateway(self, store: Address) -> Server:
        address = processes.free_address()
        command = [*processes.MICROFUGE, "serve", "--store", f"redis://{store}"]
        command += ["--listen", str(address)]
        return await self._start("microfuge serve", command, address, self.server_core)

    async def twemproxy(self, store: Address) -> Server:
        # Debian puts it where a user's PATH does not look.
        program = shutil.which("nutcracker") or "/usr/sbin/nutcracker"
        processes.require_program(program, "nutcracker")
        address = processes.free_address()
        config = self._stack.enter_context(tempfile.NamedTemporaryFile("w", suffix=".yml"))  # noqa: SIM115
        config.write(f"pool:\n  listen: {address}\n  redis: true\n  servers:\n    - {store}:1\n")
        config.flush()
        stats = ("-a", processes.HOST, "-s", processes.free_address().port)
        command = [program, "-c", config.name, *stats]
        return await self._start("nutcracker", command, address, self.server_core)

    async def _start(
        self, name: str, command: Sequence[object], address: Address, core: int
    ) -> Server:
        running = processes.running(name, command, lambda: processes.accepts(address))
        pid = await self._stack.enter_async_context(running)
        linux.pin(pid, core)
        return Server(address, pid)
