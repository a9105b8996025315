"""A slow store: a server process that speaks as much of Redis's protocol as our driver uses.

Each data command takes a slot, and goes on taking it if its client gives up, as in a real database.
`EMULATE slots mean sigma seed bytes by_key` sets the timing, and the size of a value to make up for
any key that has none, unless it has `:absent:` in it. `USAGE prefix` returns those keys' calls and
busy time since then, and the time left until the store is idle.
"""

import asyncio
import heapq
import itertools
import sys
import time
from typing import cast

import hiredis
import uvloop

from microfuge.bench.load.timers import Alarm
from microfuge.bench.simulator.store import INSTANT, SlotTiming, StoreModel

_OK = b"+OK\r\n"
_TAKES_A_SLOT = (b"GET", b"MGET", b"SET", b"DEL")


class Store:
    def __init__(self) -> None:
        self.slots = SlotTiming(INSTANT)
        self._values: dict[bytes, bytes] = {}
        self._made_up: bytes | None = None
        self._held: list[tuple[float, int, asyncio.Transport, bytes]] = []
        self._serials = itertools.count()
        self._alarm = Alarm(self._release)

    def execute(self, command: list[bytes]) -> bytes:
        match command:
            case [b"MGET", key]:
                return b"*1\r\n" + self._get(key)
            case [b"PTTL", key]:
                return b":-1\r\n" if self._value(key) is not None else b":-2\r\n"
            case [b"GET", key]:
                return self._get(key)
            case [b"SET", key, value]:
                self._values[key] = value
                return _OK
            case [b"DEL", key]:
                return b":%d\r\n" % (self._values.pop(key, None) is not None)
            case [b"PING"]:
                return b"+PONG\r\n"
            case [b"EMULATE", slots, mean, sigma, seed, size, by_key]:
                model = StoreModel(int(slots), float(mean), float(sigma))
                self.slots = SlotTiming(model, seed.decode(), by_key=by_key == b"1")
                self._made_up = bytes(int(size)) or None
                return _OK
            case [b"USAGE", prefix]:
                backlog = max(self.slots.idle_at - time.monotonic(), 0)
                return b"+%d %f %f\r\n" % (*self.slots.usage(prefix), backlog)
        return b"-ERR the emulated store does not have this command\r\n"

    def reply_at(self, at: float, transport: asyncio.Transport, reply: bytes) -> None:
        heapq.heappush(self._held, (at, next(self._serials), transport, reply))
        self._release()

    def _value(self, key: bytes) -> bytes | None:
        return self._values.get(key, None if b":absent:" in key else self._made_up)

    def _get(self, key: bytes) -> bytes:
        value = self._value(key)
        return b"$-1\r\n" if value is None else b"$%d\r\n%b\r\n" % (len(value), value)

    def _release(self) -> None:
        while self._held and self._held[0][0] <= time.monotonic():
            _, _, transport, reply = heapq.heappop(self._held)
            if not transport.is_closing():
                transport.write(reply)
        if self._held:
            self._alarm.set(self._held[0][0])


class RedisProtocol(asyncio.Protocol):
    def __init__(self, store: Store) -> None:
        self._store = store
        self._reader = hiredis.Reader()
        self._transaction: list[bytes] | None = None
        self._due_at = 0.0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        now = time.monotonic()
        self._reader.feed(data)
        replies = []
        while command := self._reader.gets():
            if command[0] in _TAKES_A_SLOT:
                self._due_at = max(self._due_at, self._store.slots.book(now, *command[1:2]))
            replies.append(self._answer(command))
        if replies:
            self._store.reply_at(self._due_at, self._transport, b"".join(replies))

    def _answer(self, command: list[bytes]) -> bytes:
        if command == [b"MULTI"]:
            self._transaction = []
            return _OK
        if self._transaction is None:
            return self._store.execute(command)
        if command == [b"EXEC"]:
            replies, self._transaction = self._transaction, None
            return b"*%d\r\n%b" % (len(replies), b"".join(replies))
        self._transaction.append(self._store.execute(command))
        return b"+QUEUED\r\n"


async def _serve(host: str, port: int) -> None:
    store, loop = Store(), asyncio.get_running_loop()
    server = await loop.create_server(lambda: RedisProtocol(store), host, port, backlog=1024)
    await server.serve_forever()


if __name__ == "__main__":
    uvloop.run(_serve(sys.argv[1], int(sys.argv[2])))
