"""One epoch of a partition, as its primary sees it: who follows, and what they have been asked."""

import asyncio
import logging
import time
from collections.abc import Callable
from typing import Any, Literal

from microfuge.core.errors import StoreError
from microfuge.dataserver.cluster.replication.peers import Failure, Peers
from microfuge.dataserver.cluster.state import Note, Partition

PATIENCE_SECONDS = 1.0
"""How long a follower may keep failing before the controller is asked to drop it."""

log = logging.getLogger(__name__)


class PrimaryEpoch:
    def __init__(
        self, number: int, partition: Partition, peers: Peers, note: Callable[[Note], None]
    ) -> None:
        self.number = number
        self.epoch = partition.epoch
        self.joining = partition.joining
        self.in_sync = partition.replicas[1:]
        """The followers that the map calls so."""
        self.followers = set(partition.replicas[1:])
        """Every write must reach these."""
        self.copying: str | None = None
        """The follower that is not yet complete. If it fails, writes go on without it."""
        self.ended = False
        self._peers = peers
        self._note = note
        self._waiting: set[asyncio.Future[Any]] = set()
        self._failing_since: dict[str, float] = {}
        self._blamed: set[str] = set()

    def tenants_of(self, node: str) -> set[str]:
        if (tenants := self._peers.tenants_of(node)) is None:
            raise StoreError("it is not connected")
        return tenants

    def ask(self, node: str, name: str, *fields: object) -> asyncio.Future[Any]:
        reply = self._peers.call(node, name, self.number, self.epoch, *fields)
        self._waiting.add(reply)
        reply.add_done_callback(self._waiting.discard)
        return reply

    async def answer(self, node: str, reply: asyncio.Future[Any]) -> Any:
        """Wait for the result of `ask`, and keep count of the node's failures."""
        result = await reply
        if not isinstance(result, Failure):
            self._failing_since.pop(node, None)
        elif node == self.copying or result.overdue:
            self.blame(node, result.reason)
        else:
            now = time.monotonic()
            if now > self._failing_since.setdefault(node, now) + PATIENCE_SECONDS:
                self.blame(node, result.reason)
        return result

    def blame(self, node: str, reason: str) -> None:
        if node == self.copying:
            self.followers.discard(node)
        if not self.ended and node not in self._blamed:
            self._blamed.add(node)
            log.warning("the node %s has failed partition %d: %s", node, self.number, reason)
            self.note("failed", node)

    def end_copy(self, node: str, reason: str) -> None:
        """For a cause that is not the node's fault. The controller asks for it again later."""
        self.followers.discard(node)
        if not self.ended and node not in self._blamed:
            log.warning("cannot copy partition %d to the node %s: %s", self.number, node, reason)
            self.note("failed", node)

    def note(self, kind: Literal["copied", "failed", "yielded"], node: str) -> None:
        if not self.ended:
            self._note(Note(self.number, self.epoch, kind, node))

    def end(self) -> None:
        self.ended = True
        for reply in self._waiting:
            if not reply.done():
                reply.set_result(Failure("the epoch has ended"))
