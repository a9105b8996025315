"""A node's dealings with etcd: its lease, the map, its notes and its reports.

It may trust its map for reads only for a moment after etcd has said that it is still a member, and
the controller waits that long before it drops a node whose membership has ended. So safety does not
rest on when etcd ends a lease, which a stalled leader can do early.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable

from microfuge.core.errors import StoreError
from microfuge.dataserver.cluster import state
from microfuge.dataserver.cluster.etcd.client import Etcd, EtcdError, Put
from microfuge.dataserver.cluster.etcd.lease import RENEW_SECONDS, LeasedKey
from microfuge.dataserver.cluster.etcd.mirror import Mirror
from microfuge.dataserver.cluster.replication.handshake import Identity
from microfuge.dataserver.cluster.state import ClusterMap, Member, Note, Registration, Report
from microfuge.dataserver.cluster.tasks import Tasks, Trouble, wait_for

LEASES_TO_WAIT = 3
"""For that of the folder's last process to run out."""

log = logging.getLogger(__name__)


class Membership:
    def __init__(self, etcd: Etcd, identity: Identity, lease_seconds: int) -> None:
        self.map: ClusterMap | None = None
        self.trusted_until = 0.0
        self._etcd = etcd
        self._me = identity
        self._lease_seconds = lease_seconds
        self._key = LeasedKey(etcd, state.MEMBERS + identity.node, lease_seconds)
        self._mirror = Mirror(etcd, state.MAP, self._map_changed)
        self._bad_map: StoreError | None = None
        self._joined = self._leaving = False
        self._notes: set[Note] = set()
        self._noted = asyncio.Event()
        self._reported: tuple[object, Report] | None = None

    async def join(self, address: str, adopt: Callable[[ClusterMap], None], tasks: Tasks) -> None:
        """From now on, `adopt` is given each new map."""
        self._address, self._adopt = address, adopt
        give_up_at = time.monotonic() + LEASES_TO_WAIT * self._lease_seconds
        while not await wait_for(self._register):
            if time.monotonic() > give_up_at:
                raise StoreError(
                    f"another process is running as the node {self._me.node}: a data folder"
                    " must not be copied to make a second node"
                )
            await asyncio.sleep(RENEW_SECONDS)
        await wait_for(self._renew)
        for job in (self._mirror.follow, self._stay, self._publish_notes):
            tasks.keep(job)

    async def leave(self) -> None:
        """The caller serves nothing from now on."""
        self._leaving, self.trusted_until = True, 0.0
        stopped = Put(Registration(address=self._address, stopped=True).encode())
        changes = {state.NODES + self._me.node: stopped, state.MEMBERS + self._me.node: None}
        with contextlib.suppress(EtcdError):
            await self._etcd.commit(changes, [self._key.still_held])
            await self._key.release()

    def note(self, note: Note) -> None:
        if note not in self._notes:
            self._notes.add(note)
            self._noted.set()

    async def report(self, report: Report) -> None:
        held = self._key.still_held
        if self._key.entry and (held, report) != self._reported:
            changes = {state.REPORTS + self._me.node: self._key.leased(report.encode())}
            await self._etcd.commit(changes, [held])
            self._reported = held, report

    async def _register(self) -> bool:
        self._joined = False
        await self._mirror.refresh()
        if self._bad_map:
            raise self._bad_map
        registration = Put(Registration(address=self._address).encode())
        return await self._key.take(Member().encode(), {state.NODES + self._me.node: registration})

    async def _renew(self) -> None:
        if not self._joined:
            # Whatever was decided in our absence is in this map, and nothing more can be.
            await self._mirror.refresh()
            self._joined = True
            self._map_changed()
        asked_at = time.monotonic()
        if not await self._key.renew():
            if not self._leaving:
                log.warning("this node has lost its lease, and joins again")
        elif not (self._leaving or self._bad_map):
            self.trusted_until = asked_at + state.READ_SECONDS
            if self._key.entry and Member.decode(self._key.entry.value).notes != self._notes:
                self._noted.set()

    async def _stay(self) -> None:
        trouble = Trouble()
        while not self._leaving:
            with trouble:
                if self._key.entry or await self._register():
                    await self._renew()
            await asyncio.sleep(RENEW_SECONDS)

    async def _publish_notes(self) -> None:
        while await self._noted.wait():
            self._noted.clear()
            value = self._key.leased(Member(notes=frozenset(self._notes)).encode())
            with contextlib.suppress(EtcdError):  # The next renewal sees that it is missing.
                changes = {state.MEMBERS + self._me.node: value}
                await self._etcd.commit(changes, [self._key.still_held])

    def _map_changed(self) -> None:
        try:
            new = self._checked(ClusterMap.at(state.MAP, self._mirror.entries))
        except StoreError as error:
            log.error("%s", error)
            self._bad_map, self.trusted_until = error, 0.0
            return
        self._bad_map = None
        # A map read before the first registration may lack what our last process asked for.
        if (self._joined or self.map) and new != self.map:
            self.map = new
            self._notes = {n for n in self._notes if n.epoch == new.partitions[n.partition].epoch}
            self._adopt(new)

    def _checked(self, new: ClusterMap | None) -> ClusterMap:
        if new is None or new.cluster != self._me.cluster:
            raise StoreError("etcd has lost this cluster's map")
        if self.map and new.serial < self.map.serial:
            raise StoreError("etcd has gone back to an older map, which this node will not follow")
        return new
