"""One process of an application that fills its own cache, with `get_or_load(store=...)`.

It has a plain pool, and knows nothing of costs. The generator's requests reach it as `mg` and
`delete` lines, in place of HTTP, which would take more of the shared core than all else.
"""

import asyncio
import gc
import itertools
import json
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import uvloop

from microfuge.bench.load.targets.base import Target
from microfuge.bench.scenarios.database.cases import CASES, EXPIRY_SECONDS, Case
from microfuge.bench.scenarios.database.pools import Pools, open_pool
from microfuge.bench.scenarios.harness.processes import HOST
from microfuge.clients.aio import Client
from microfuge.core.errors import Rejected, StoreError
from microfuge.core.units import Address

CONNECTIONS = 5
"""In each process. Together they are twice the plain pool, so only tickets protect the database."""


class InTurn(Target):
    """A load balancer: each read goes to the next process.

    A delete's reply names no request, so `writer` is a connection that carries nothing else.
    """

    def __init__(self, targets: Sequence[Target], writer: Target) -> None:
        self._writer = writer
        self._next = itertools.cycle(targets).__next__

    async def get(self, key: bytes, deadline: float) -> bytes | None:
        return await self._next().get(key, deadline)

    async def set(self, key: bytes, value: bytes, deadline: float) -> None:
        raise StoreError("a query's key is read-only")

    async def delete(self, key: bytes) -> None:
        await self._writer.delete(key)


def command(
    case: Case, url: str, cache: Address, tokens: Mapping[str, str]
) -> Callable[[int], list[object]]:
    """Return the process's command for a port. `tokens` are by class, and end with the run."""
    return lambda port: [
        sys.executable,
        "-m",
        __name__,
        json.dumps([case.name, url, cache, tokens, port]),
    ]


class _Requests(asyncio.Protocol):
    _transport: asyncio.Transport

    def __init__(self, pools: Pools, clients: Mapping[str, Client]) -> None:
        self._pools, self._clients = pools, clients
        self._unread = b""
        self._tasks: set[asyncio.Task[None]] = set()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = transport  # type: ignore[assignment]

    def data_received(self, data: bytes) -> None:
        *lines, self._unread = (self._unread + data).split(b"\r\n")
        for line in lines:
            match line.split():
                case b"mg", key, _, deadline, opaque:
                    task = asyncio.create_task(self._read(key, int(deadline[2:]) / 1e6, opaque))
                case b"delete", key:
                    task = asyncio.create_task(self._delete(key))
                case _:
                    self._transport.write(b"MN\r\n")
                    continue
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)

    async def _read(self, key: bytes, deadline: float, opaque: bytes) -> None:
        query = partial(self._pools.get, key, math.inf)
        try:
            value = await self._client_for(key).get_or_load(
                key, query, int(EXPIRY_SECONDS), deadline=deadline, store="db"
            )
            reply = b"VA %d %b\r\n%b\r\n" % (len(value), opaque, value)
        except Rejected as error:
            reply = b"SERVER_ERROR rejected %b %b\r\n" % (error.reason.encode(), opaque)
        except Exception as error:
            reply = b"SERVER_ERROR %b %b\r\n" % (type(error).__name__.encode(), opaque)
        self._transport.write(reply)

    async def _delete(self, key: bytes) -> None:
        await self._client_for(key).delete(key)
        self._transport.write(b"DELETED\r\n")

    def _client_for(self, key: bytes) -> Client:
        return self._clients[self._pools.case.class_of(key).name]


async def _serve(
    case_name: str, url: str, cache: tuple[str, int], tokens: Mapping[str, str], port: int
) -> None:
    case = CASES[case_name]
    shared = Client(*cache)
    clients = {
        each.name: Client(*cache, token=tokens[each.name]) if tokens else shared
        for each in case.classes
    }
    async with open_pool(url, CONNECTIONS, case.warm_ups(case.classes)) as pool:
        pools = Pools(case, dict.fromkeys(case.classes, pool))
        gc.disable()  # as in the generator, where the other systems' application code runs
        loop = asyncio.get_running_loop()
        server = await loop.create_server(lambda: _Requests(pools, clients), HOST, port)
        await server.serve_forever()


if __name__ == "__main__":
    uvloop.run(_serve(*json.loads(sys.argv[1])))
