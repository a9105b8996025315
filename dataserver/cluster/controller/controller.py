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
from microfuge.dataserver.cluster import recovery, retention, state
from microfuge.dataserver.cluster.controller import moves
from microfuge.dataserver.cluster.controller.history import History
from microfuge.dataserver.cluster.controller.metrics import map_samples
from microfuge.dataserver.cluster.controller.publishing import Publisher
from microfuge.dataserver.cluster.controller.roster import Roster
from microfuge.dataserver.cluster.controller.sharing import Sharing
from microfuge.dataserver.cluster.etcd.client import (
    Condition,
    Etcd,
    EtcdError,
    Put,
    exists,
    unchanged_since,
)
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

log = logging.getLogger(__name__)


class Controller:
    def __init__(self, settings: Settings, planner: Planner | None = None) -> None:
        self._settings = settings.cluster
        self._sharing = Sharing(planner or Planner(), terms_of(settings))
        self._etcd = Etcd(etcd_of(settings.cluster))
        self._seat = LeasedKey(self._etcd, state.CONTROLLER, settings.cluster.lease)
        self._wake = asyncio.Event()
        # Without the reports and the shares, which a failover must not queue behind.
        self._mirror = Mirror(self._etcd, "", self._changed, before=state.REPORTS)
        self._history = History(self._etcd)
        self._publisher = Publisher(
            self._etcd, self._seat, self._mirror, self._sharing, self._history
        )
        self._written: ClusterMap | None = None
        self._roster = Roster(settings.cluster.replace_after)

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as cleanup:
            await cleanup.enter_async_context(self._etcd)
            await wait_for(self._mirror.refresh)
            self._check(ClusterMap.at(state.MAP, self._mirror.entries))
            cleanup.push_async_callback(self._resign)
            tasks = await cleanup.enter_async_context(Tasks())
            for job in (self._mirror.follow, self._stand, self._rule, self._publisher.run):
                tasks.keep(job)
            if self._settings.compact:
                tasks.keep(lambda: self._history.run(lambda: self.elected))
            self._cleanup = cleanup.pop_all()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await asyncio.shield(self._cleanup.aclose())

    @property
    def elected(self) -> bool:
        return self._seat.entry is not None

    async def reload(self, settings: Settings) -> None:
        self._sharing.tenants = terms_of(settings)
        self._publisher.outdated.set()

    def samples(self) -> Iterator[Sample]:
        yield Metric.CONTROLLER_ELECTED.at(self.elected)
        yield Metric.CONTROLLER_ROUND_SECONDS.at(self._publisher.round_seconds)
        yield Metric.CONTROLLER_COMPACTION_FAILED.at(self._history.failed)
        if current := ClusterMap.at(state.MAP, self._mirror.entries):
            yield from map_samples(current)

    def _changed(self) -> None:
        self._history.observe(state.MAP, self._mirror.entries, self._mirror.revision)
        self._wake.set()

    def _check(self, current: ClusterMap | None) -> None:
        if current and self._settings.partitions not in (None, len(current.partitions)):
            raise SettingsError(
                f"the cluster has {len(current.partitions)} partitions, and that cannot change"
            )
        replicas = self._settings.replicas or (current.replicas if current else REPLICAS)
        least = self._settings.min_in_sync or (current.min_in_sync if current else 1)
        if least > replicas:
            raise SettingsError(
                f"cluster.min_in_sync, {least}, is more than the {replicas} replicas"
            )

    async def _stand(self) -> None:
        me = state.Elected(
            host=socket.gethostname(), process=os.getpid(), protocol=state.PROTOCOL
        ).encode()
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

    async def _round(self) -> None:
        entries, revision = self._mirror.entries, self._mirror.revision
        old = ClusterMap.at(state.MAP, entries)
        if old and old.disputed_by:
            raise StoreError(
                f"the node {old.disputed_by} has seen a newer map than etcd's: {recovery.ADVICE}"
            )
        new = self._next_map(old) if old else self._first_map()
        conditions = [self._seat.still_held, unchanged_since(state.NODES, revision)]
        if new != old:
            # A drain that has been cancelled meanwhile must give up nothing.
            lost = {n for _, each, _ in _given_up(old or new, new) for n in each.replicas}
            conditions += [exists(state.DRAINING + node) for node in lost]
            await self._write(old, new, [*conditions, unchanged_since(state.MAP, revision)])
        elif node := min(self._roster.registered.keys() - new.nodes.keys(), default=None):
            await self._etcd.commit(
                {state.NODES + node: None, state.DRAINING + node: None}, conditions
            )
        else:
            return
        await self._mirror.refresh()

    async def _write(
        self, old: ClusterMap | None, new: ClusterMap, conditions: list[Condition]
    ) -> None:
        before, self._written = self._written, None  # After an error, we cannot know.
        new = recovery.successor_of(new, new_term=old is None or old != before)
        if await self._etcd.commit({state.MAP: Put(new.encode())}, conditions):
            self._written = new
            _log_changes(old, new)
            self._publisher.outdated.set()
        else:
            self._written = before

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
        most = replicas if replicas < old.replicas else None  # Otherwise extra ones are hot.
        targets = [each.target[:most] for each in partitions]
        if roster.eligible:
            targets = self._sharing.planner.place(targets, roster.eligible, replicas)
        facts = roster.facts._replace(survivors=roster.survivors(old))
        new = old.model_copy(
            update={
                "replicas": replicas,
                "min_in_sync": min(self._settings.min_in_sync or old.min_in_sync, replicas),
                "nodes": roster.nodes(),
                "partitions": moves.advance(partitions, targets, facts),
                "faults": facts.faults,
            }
        )
        outdated = retention.outdated_copies(old, new, roster.given_up, int(time.time()))
        new = new.model_copy(update={"outdated": outdated})
        gone = roster.forgettable(new)
        nodes = {node: info for node, info in new.nodes.items() if node not in gone}
        protocols = {node: roster.registered[node].protocol for node in nodes}
        return new.model_copy(update={"nodes": nodes, "protocols": protocols})


def _given_up(old: ClusterMap, new: ClusterMap) -> Iterator[tuple[int, Partition, Partition]]:
    """The partitions that go on from a replica that was not in sync."""
    for number, (before, after) in enumerate(zip(old.partitions, new.partitions, strict=True)):
        if before.replicas and after.primary not in before.replicas:
            yield number, before, after


def _log_changes(old: ClusterMap | None, new: ClusterMap) -> None:
    if old is None:
        log.info("created the cluster, with %d partitions", len(new.partitions))
        return
    for node, info in new.nodes.items():
        if info != old.nodes.get(node):
            log.info("the node %s at %s is %s", node, info.address, "up" if info.up else "down")
        if faults := new.faults.get(node, frozenset()) - old.faults.get(node, frozenset()):
            log.warning("the disk of the node %s is %s", node, " and ".join(sorted(faults)))
    for number, before, after in _given_up(old, new):
        retention.log_deletion(
            f"the writes to partition {number} that only {', '.join(before.replicas)} had",
            f"an operator gave them up, and it goes on from the node {after.primary}",
        )
    was, now = (all(each.at_rest for each in either.partitions) for either in (old, new))
    if now and not was:
        log.info("every partition is in place")
