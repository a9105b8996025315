"""Stands for election, and while elected, is the only writer of the map and the shares.

It keeps nothing that its successor needs. Every write is fenced by its election key, and the map's
also by the registrations that it was made from: a node that joins meanwhile spoils the write.
"""

import asyncio
import contextlib
import logging
import os
import secrets
import socket
import time
from collections.abc import Iterator
from typing import Self

from microfuge.core.errors import SettingsError, StoreError
from microfuge.core.metrics import Metric, Sample
from microfuge.core.settings import Settings
from microfuge.dataserver.cluster import state
from microfuge.dataserver.cluster.controller import moves
from microfuge.dataserver.cluster.controller.metrics import map_samples
from microfuge.dataserver.cluster.controller.roster import Roster
from microfuge.dataserver.cluster.controller.sharing import Sharing
from microfuge.dataserver.cluster.etcd.client import Etcd, EtcdError, Put, unchanged_since
from microfuge.dataserver.cluster.etcd.lease import RENEW_SECONDS, LeasedKey
from microfuge.dataserver.cluster.etcd.mirror import Mirror
from microfuge.dataserver.cluster.etcd.url import etcd_of
from microfuge.dataserver.cluster.policy.planner import Planner
from microfuge.dataserver.cluster.state import ClusterMap, Partition
from microfuge.dataserver.cluster.tasks import Tasks, Trouble, wait_for
from microfuge.dataserver.server.quotas import terms_of

PARTITIONS = 64
REPLICAS = 3
ROUND_SECONDS = 1.0
HISTORY_SECONDS = 300.0
MAX_CHANGES = 100
"""In one transaction. etcd allows 128."""

log = logging.getLogger(__name__)


class Controller:
    def __init__(self, settings: Settings, planner: Planner | None = None) -> None:
        self._settings = settings.cluster
        self._sharing = Sharing(planner or Planner(), terms_of(settings))
        self._etcd = Etcd(etcd_of(settings.cluster))
        self._seat = LeasedKey(self._etcd, state.CONTROLLER, settings.cluster.lease)
        self._wake = asyncio.Event()
        self._mirror = Mirror(self._etcd, "", self._changed)
        self._seen: dict[str, int] = {}
        self._roster = Roster(settings.cluster.replace_after)

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as cleanup:
            await cleanup.enter_async_context(self._etcd)
            await wait_for(self._mirror.refresh)
            self._check(ClusterMap.at(state.MAP, self._mirror.entries))
            cleanup.push_async_callback(self._resign)
            tasks = await cleanup.enter_async_context(Tasks())
            for job in (self._mirror.follow, self._stand, self._rule, self._share, self._compact):
                tasks.keep(job)
            self._cleanup = cleanup.pop_all()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await asyncio.shield(self._cleanup.aclose())

    @property
    def elected(self) -> bool:
        return self._seat.entry is not None

    async def reload(self, settings: Settings) -> None:
        self._sharing.tenants = terms_of(settings)
        self._sharing.outdated.set()

    def samples(self) -> Iterator[Sample]:
        yield Metric.CONTROLLER_ELECTED.at(self.elected)
        if current := ClusterMap.at(state.MAP, self._mirror.entries):
            yield from map_samples(current)

    def _changed(self) -> None:
        """Reports come from every node all the time, and can wait for the next round."""
        entries = self._mirror.entries.items()
        seen = {name: each.modified for name, each in entries if not name.startswith(state.REPORTS)}
        if seen != self._seen:
            self._seen = seen
            self._wake.set()

    def _check(self, current: ClusterMap | None) -> None:
        if current and self._settings.partitions not in (None, len(current.partitions)):
            raise SettingsError(
                f"the cluster has {len(current.partitions)} partitions, and that cannot change"
            )

    async def _stand(self) -> None:
        me = state.Elected(host=socket.gethostname(), process=os.getpid()).encode()
        trouble = Trouble()
        while True:
            with trouble:
                if self.elected:
                    if not await self._seat.renew():
                        log.warning("this controller has lost its lease, and stands by")
                elif self._may_stand() and await self._seat.take(me, {}):
                    log.info("this controller is elected")
                    self._wake.set()
            await asyncio.sleep(RENEW_SECONDS)

    def _may_stand(self) -> bool:
        holder = self._mirror.entries.get(state.CONTROLLER)
        return holder is None or self._seat.is_ours(holder)

    async def _resign(self) -> None:
        with contextlib.suppress(EtcdError):
            await self._seat.release()

    async def _rule(self) -> None:
        trouble = Trouble()
        while True:
            self._wake.clear()
            with trouble:
                self._roster.observe(self._mirror.entries, time.monotonic())
                if self.elected:
                    await self._round()
            to_fence = max(self._roster.next_fence_at - time.monotonic(), 0.01)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(ROUND_SECONDS, to_fence)):
                    await self._wake.wait()

    async def _share(self) -> None:
        await self._sharing.run(self._mirror, self._wake.set)

    async def _round(self) -> None:
        entries, revision = self._mirror.entries, self._mirror.revision
        old = ClusterMap.at(state.MAP, entries)
        new = self._next_map(old) if old else self._first_map()
        if new != old:
            new = new.model_copy(update={"serial": new.serial + 1})
            changes: dict[str, Put | None] = {state.MAP: Put(new.encode())}
            unchanged = [unchanged_since(name, revision) for name in (state.MAP, state.NODES)]
            if await self._etcd.commit(changes, [self._seat.still_held, *unchanged]):
                _log_changes(old, new)
            await self._mirror.refresh()
            self._sharing.outdated.set()
            return
        changes = {
            state.SHARES + node: Put(value)
            for node, value in self._sharing.shares.items()
            if node in new.nodes
            and value != getattr(entries.get(state.SHARES + node), "value", None)
        }
        for node in self._roster.registered.keys() - new.nodes.keys():
            changes |= {kind + node: None for kind in (state.NODES, state.SHARES, state.DRAINING)}
        conditions = self._seat.still_held, unchanged_since(state.NODES, revision)
        if changes := _first_part(changes):
            await self._etcd.commit(changes, conditions)
            await self._mirror.refresh()

    def _first_map(self) -> ClusterMap:
        if self._roster.registered:
            raise StoreError("etcd has nodes but no map: see microfuge cluster recover")
        return ClusterMap(
            cluster=secrets.token_hex(8),
            serial=0,
            replicas=self._settings.replicas or REPLICAS,
            nodes={},
            partitions=(Partition(),) * (self._settings.partitions or PARTITIONS),
        )

    def _next_map(self, old: ClusterMap) -> ClusterMap:
        roster, partitions = self._roster, old.partitions
        if not partitions[0].replicas and roster.founder in roster.registered:
            partitions = (Partition(1, (roster.founder,)),) * len(partitions)
        replicas = self._settings.replicas or old.replicas
        new = old.model_copy(update={"replicas": replicas, "partitions": partitions})
        most = replicas if replicas < old.replicas else None  # Otherwise extra ones are hot.
        targets = [each.target[:most] for each in partitions]
        if roster.eligible:
            targets = self._sharing.planner.place(targets, roster.eligible, replicas)
        partitions = moves.advance(partitions, targets, roster.facts)
        return new.model_copy(update={"nodes": roster.nodes(partitions), "partitions": partitions})

    async def _compact(self) -> None:
        """etcd keeps every old value unless told otherwise, and reports would fill it in days."""
        trouble = Trouble()
        while self._settings.compact:
            revision = self._mirror.revision
            await asyncio.sleep(HISTORY_SECONDS)
            if self.elected:
                with trouble:
                    await self._etcd.compact(revision)


def _first_part(changes: dict[str, Put | None]) -> dict[str, Put | None]:
    """As much as fits in a transaction. The rest is left for the next round."""
    part: dict[str, Put | None] = {}
    room = 1 << 20
    for name, put in changes.items():
        room -= len(put.value) if put else 0
        if part and (room < 0 or len(part) == MAX_CHANGES):
            break
        part[name] = put
    return part


def _log_changes(old: ClusterMap | None, new: ClusterMap) -> None:
    if old is None:
        log.info("created the cluster, with %d partitions", len(new.partitions))
        return
    for node, info in new.nodes.items():
        if info != old.nodes.get(node):
            log.info("the node %s at %s is %s", node, info.address, "up" if info.up else "down")
    was, now = (all(each.at_rest for each in either.partitions) for either in (old, new))
    if now and not was:
        log.info("every partition is in place")
