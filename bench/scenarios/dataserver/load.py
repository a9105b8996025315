"""Tenants that always have requests waiting. Replies are counted, and not decoded.

The server answers some 50,000 reads a second, and a full client could not keep it busy.
"""

import asyncio
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from random import Random
from typing import NamedTuple, cast

from microfuge.core.net.frames import HEADER_BYTES, encode
from microfuge.dataserver import wire
from microfuge.dataserver.policy.demand import UNIT_BYTES

RING = 2000
DATA_BYTES = 16 << 20
"""Of a tenant's records that are written, and again of those that are only read."""
SLOW_PREFIX = "slow:"

_FIRST_NUMBER = 1 << 16  # From here on msgpack writes a number in four bytes.
_OK = encode("ok", _FIRST_NUMBER, None)[HEADER_BYTES:-3]
_NOISE = Random(0).randbytes(1 << 20)


class Request(NamedTuple):
    write: bool
    key: bytes
    size_bytes: int

    @property
    def value(self) -> bytes:
        start = Random(self.key).randrange(len(_NOISE) - self.size_bytes)
        return _NOISE[start : start + self.size_bytes]


@dataclass(frozen=True)
class BusyTenant:
    name: str
    get_bytes: int = 1024
    put_bytes: int = 1024
    put_share: float = 0.0
    sigma_bytes: int = 0
    hit_ratio: float = 1.0
    weight: float = 1.0
    connections: int = 1
    window: int = 64
    """Requests in flight on each connection."""
    data: float = 1.0
    """How much it has, in multiples of `DATA_BYTES`."""

    def requests(self, seed: int) -> list[Request]:
        """What it sends, over and over. Puts are evenly spaced, and slow keys fall at random."""
        random = Random(f"{seed} {self.name}")
        slow = set(random.sample(range(RING), round(RING * (1 - self.hit_ratio))))
        sizes: dict[bytes, int] = {}
        requests = []
        for number in range(RING):
            write = int((number + 1) * self.put_share) > int(number * self.put_share)
            mean = self.put_bytes if write else self.get_bytes
            index = random.randrange(min(math.ceil(DATA_BYTES * self.data / mean), RING))
            key = f"{SLOW_PREFIX * (number in slow)}{'w' if write else 'r'}{index:05}".encode()
            size = round(mean * math.exp(random.gauss(0, self.sigma_bytes / mean)))
            requests.append(Request(write, key, sizes.setdefault(key, size)))
        return requests


class Done(NamedTuple):
    requests: float = 0
    gets: float = 0
    """Normalised, as are the puts."""
    puts: float = 0


class CountingConnection(asyncio.Protocol):
    def __init__(
        self, tenant: BusyTenant, token: bytes, requests: list[Request], start: int
    ) -> None:
        self.failure: str | None = None
        self._hello = encode("hello", wire.SERVICE, wire.VERSION, tenant.name, token)
        self._window = tenant.window
        self._requests = requests
        self._answers = [0] * len(requests)
        self._values = {each.key: each.value for each in set(requests) if each.write}
        self._frames = itertools.islice(self._frames_forever(), start, None)
        self._buffer = bytearray()
        self._pushing = False
        self.in_flight = 0

    def done(self) -> Done:
        units = [0.0, 0.0]
        for count, request in zip(self._answers, self._requests, strict=True):
            units[request.write] += count * max(request.size_bytes / UNIT_BYTES, 1)
        return Done(sum(self._answers), *units)

    def push(self, on: bool) -> None:
        self._pushing = on
        self._fill_window()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.transport.write(self._hello)

    def connection_lost(self, exc: Exception | None) -> None:
        self.failure = self.failure or "the connection was lost"

    def data_received(self, data: bytes) -> None:
        buffer, answers, at, count = self._buffer, self._answers, 0, 0
        buffer += data
        size = len(buffer)
        while (end := at + 4 + int.from_bytes(buffer[at : at + 4])) <= size:
            if buffer.startswith(_OK, at + 4):
                answers[buffer[at + 11] << 8 | buffer[at + 12]] += 1
                count += 1
            elif b"welcome" not in buffer[at:end]:
                self.failure = buffer[at + 4 : end].decode("ascii", errors="ignore")
            at = end
        del buffer[:at]
        self.in_flight -= count
        self._fill_window()

    def _fill_window(self) -> None:
        if self._pushing and (count := self._window - self.in_flight):
            self.transport.write(b"".join(itertools.islice(self._frames, count)))
            self.in_flight += count

    def _frames_forever(self) -> Iterator[bytes]:
        numbered = list(enumerate(self._requests, _FIRST_NUMBER))
        gets = [b"" if each.write else encode("get", number, each.key) for number, each in numbered]
        for frame, (number, request) in itertools.cycle(zip(gets, numbered, strict=True)):
            yield frame or encode("put", number, request.key, self._values[request.key], 0, None)
