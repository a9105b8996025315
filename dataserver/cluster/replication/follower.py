"""The other end of a primary's connection: a follower in sync, or one that is copying.

Every request names a partition and an epoch, and is refused unless this node's map is at that
epoch and has the caller as the primary. That is the fence: an old primary can finish no write.

    ["write", n, p, epoch, tenant, key, record]       stored with a mark
    ["settled", p, epoch, tenant, key]                every replica has it; no reply
    ["check", n, p, epoch]
    ["orphans", n, p, epoch]                          marks that no "settled" will come for
    ["compare", n, p, epoch, tenant, start, stop, [[key, digest], …]]
    ["copy", n, p, epoch, tenant, [[key, record], …]]
    ["fetch", n, p, epoch, tenant, key]               for the scrub; from `state.PROTOCOL` 2 on

This end names its tenants in its welcome, and after each reload in ["tenants", "name name …"].
"""

import asyncio
import itertools
import secrets
import time
from collections.abc import Sequence
from functools import partial
from typing import Any, Protocol

from microfuge.core.errors import StoreError
from microfuge.core.net.frames import Message, ProtocolError
from microfuge.core.net.rpc import ServedPeer
from microfuge.dataserver import wire
from microfuge.dataserver.cluster.replication import handshake
from microfuge.dataserver.cluster.replication.handshake import Handshake
from microfuge.dataserver.cluster.replication.local import LocalReplicas, digest
from microfuge.dataserver.cluster.replication.peers import TICK_SECONDS, Credentials
from microfuge.dataserver.cluster.state import Partition
from microfuge.dataserver.cluster.tasks import Tasks
from microfuge.dataserver.server.tenant import TenantState

SILENT_TICKS = 30
MAX_BEHIND_CALLS = 65_536
MAX_BEHIND_BYTES = 512 << 20
"""Of one tenant. Primaries repeat their writes to a hung disk for as long as it is not dropped."""


class FollowerHost(Protocol):
    local: LocalReplicas
    tasks: Tasks
    credentials: Credentials
    partitions: Sequence[Partition]
    followers: dict[str, "Follower"]
    tenants: str
    is_repairing: bool
    confirmed: set[int]


class Follower(ServedPeer):
    def __init__(self, host: FollowerHost, caller: str, nonce: bytes) -> None:
        super().__init__(wire.MAX_HELLO_BYTES)
        (self._me, cluster, _), token, _ = host.credentials
        nonces = nonce, secrets.token_bytes(handshake.NONCE_BYTES)
        self._handshake = Handshake(token, cluster, caller, self._me, nonces)
        self._host = host
        self._local = host.local
        self._caller = caller
        self._sources: dict[int, tuple[int, object]] = {}
        self._alive_at = 0.0
        self.trusted = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.send("challenge", self._handshake.nonces[1])

    def connection_lost(self, exc: Exception | None) -> None:
        if self._host.followers.get(self._caller) is self:
            del self._host.followers[self._caller]

    def data_received(self, data: bytes) -> None:
        # Any bytes earn an answer, so that a large record on a slow link is not taken for death.
        if self.trusted and (now := time.monotonic()) > self._alive_at + TICK_SECONDS / 2:
            self._alive_at = now
            self.send("alive")
        super().data_received(data)

    def tick(self) -> None:
        self.silent_ticks += 1
        if self.silent_ticks > SILENT_TICKS:
            self.transport.abort()

    def received(self, message: Message) -> None:
        match message:
            case ["proof", bytes(proof)] if not self.trusted:
                self._welcome(proof)
            case _ if not self.trusted:
                raise ProtocolError("a node must first prove that it has the cluster's token")
            case ["alive"]:
                pass
            case ["settled", int(partition), int(epoch), str(tenant), bytes(key)]:
                if source := self._source(partition, epoch):
                    self._local.settle(partition, (tenant, key), source)
            case [str(name), int(number), int(partition), int(epoch), *fields]:
                try:
                    if not (source := self._source(partition, epoch)):
                        raise StoreError("it is at another epoch")
                    if self._host.is_repairing:
                        raise StoreError("it is repairing its files")
                    result = self._carry_out(partition, source, [name, *fields])
                except StoreError as error:
                    self.send("failed", number, str(error))
                    return
                if isinstance(result, asyncio.Future):
                    result.add_done_callback(partial(self._answer, number))
                else:
                    self.send("ok", number, result)
            case _:
                raise ProtocolError("an unknown message")

    def _welcome(self, proof: bytes) -> None:
        self._handshake.check("caller", proof)
        # What is still on its way over an older connection must not land after what follows.
        if older := self._host.followers.get(self._caller):
            older.transport.abort()
            older.hold("replaced")
        self._host.followers[self._caller] = self
        self.trusted, self.decoder.max_frame_bytes = True, wire.MAX_FRAME_BYTES
        self.send("welcome", self._handshake.proof("called"), self._host.tenants)

    def _source(self, number: int, epoch: int) -> object:
        """What marks from this connection and epoch are known by, or None if it is fenced."""
        if not 0 <= number < len(self._host.partitions):
            return None
        partition = self._host.partitions[number]
        follows = self._me in partition.replicas or self._me == partition.joining
        if not (follows and partition.epoch == epoch and partition.primary == self._caller):
            return None
        if self._sources.get(number, (None,))[0] != epoch:
            self._sources[number] = epoch, object()
            self._host.confirmed.add(number)
        return self._sources[number][1]

    def _carry_out(self, partition: int, source: object, request: Message) -> object:
        local = self._local
        match request:
            case ["write", str(name), bytes(key), bytes() | None as data]:
                tenant = local.tenant(name)
                if tenant.calls >= MAX_BEHIND_CALLS or tenant.held_bytes >= MAX_BEHIND_BYTES:
                    raise StoreError("its disk is too far behind")
                call = local.storing(tenant, tenant.keyspace.tier_of(key), [(key, data)])
                return local.write_marked(partition, (name, key), call, source)
            case ["check"]:
                return None
            case ["orphans"]:
                marks = local.marks[partition].items()
                orphans = (item for item, sender in marks if sender is not source)
                return list(itertools.islice(orphans, wire.MAX_KEYS))
            case ["compare", str(name), b"", None, []] if name not in local.node.tenants:
                return [], None  # Tenants come and go one node at a time, while they are empty.
            case ["compare", str(name), bytes(start), bytes() | None as stop, list(digests)]:
                tenant = local.tenant(name)
                return self._host.tasks.call(
                    self._compare(tenant, partition, start, stop, dict(digests))
                )
            case ["copy", str(name), list(records)]:
                return local.store(local.tenant(name), records)
            case ["fetch", str(name), bytes(key)]:
                if (name, key) in local.marks[partition]:
                    raise StoreError("the key is being written")
                return self._host.tasks.call(local.fetch(local.tenant(name), [key]))
        raise ProtocolError("an unknown message")

    async def _compare(
        self,
        tenant: TenantState,
        partition: int,
        start: bytes,
        stop: bytes | None,
        theirs: dict[bytes, bytes],
    ) -> tuple[list[bytes], bytes | None]:
        """Return the keys that differ, and where the comparison stopped."""
        if not start:  # Writes from an earlier epoch may still be waiting their turn.
            await self._local.store(tenant, [])
        entries, following = await self._local.page(tenant, partition, start)
        stop = min((end for end in (stop, following) if end is not None), default=None)
        ours = {key: digest(data) for key, data in entries}
        keys = (key for key in ours | theirs if stop is None or key < stop)
        return sorted(key for key in keys if ours.get(key) != theirs.get(key)), stop

    def _answer(self, number: int, done: asyncio.Future[Any]) -> None:
        if done.cancelled():
            return
        if error := done.exception():
            self.send("failed", number, str(error))
        else:
            self.send("ok", number, done.result())
