"""A dataserver that is a node of a cluster."""

import asyncio
import contextlib
import ipaddress
import ssl
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Self

from microfuge.core.errors import SettingsError, StoreError
from microfuge.core.metrics import Metric, Sample
from microfuge.core.net.tls import client_tls
from microfuge.core.settings import Settings
from microfuge.core.units import Address
from microfuge.dataserver.cluster import recovery, state
from microfuge.dataserver.cluster.etcd.client import Etcd
from microfuge.dataserver.cluster.etcd.mirror import Mirror
from microfuge.dataserver.cluster.etcd.url import etcd_of
from microfuge.dataserver.cluster.node.enrolment import enrol
from microfuge.dataserver.cluster.node.health import Health
from microfuge.dataserver.cluster.node.membership import Membership
from microfuge.dataserver.cluster.node.purging import Purger
from microfuge.dataserver.cluster.node.replicas import Replicas
from microfuge.dataserver.cluster.node.requests import Requests
from microfuge.dataserver.cluster.node.session import ClusterSession
from microfuge.dataserver.cluster.policy import demand
from microfuge.dataserver.cluster.replication import scrub
from microfuge.dataserver.cluster.replication.local import LocalReplicas
from microfuge.dataserver.cluster.replication.peers import Credentials
from microfuge.dataserver.cluster.replication.storage import PartitionedDatabase, holds_records
from microfuge.dataserver.cluster.tasks import Tasks, Trouble
from microfuge.dataserver.server.node import Node, Scheduling
from microfuge.dataserver.server.quotas import terms_of
from microfuge.dataserver.server.server import DataServer
from microfuge.dataserver.server.session import DataServerSession
from microfuge.dataserver.storage.database import Database
from microfuge.dataserver.storage.folder import DataFolder

SAVE_AGAIN_SECONDS = 1.0
LEAVE_SECONDS = 2.0
LINGER_SECONDS = 0.1
"""For clients to see the map that we have just seen."""


class ClusterNode(Node):
    partitions: int

    def open_folder(self, path: Path) -> DataFolder:
        return DataFolder(path, in_cluster=True)

    def open_database(self, tenant: str, path: Path) -> Database:
        return PartitionedDatabase(path, tenant, self.partitions, self.write_buffer_bytes)

    async def open_tenants(self, settings: Settings) -> None:
        self.unavailable.clear()
        await super().open_tenants(settings)
        if self.unavailable:  # It would be counted as a replica of that tenant too.
            raise StoreError(next(iter(self.unavailable.values())))


class ClusterServer(DataServer):
    node_type = ClusterNode
    node: ClusterNode

    def __init__(self, settings: Settings, scheduling: Scheduling | None = None) -> None:
        super().__init__(settings, scheduling)
        self._etcd = Etcd(etcd_of(settings.cluster))
        if (token := settings.cluster.secret) is None:
            raise SettingsError(
                "nodes need a token to know each other by: set cluster.token, or"
                " MICROFUGE_CLUSTER_TOKEN"
            )
        _check_address(settings)
        self._token, self._tls = token, _peer_tls(settings)
        self._unsaved = asyncio.Event()
        self._controller_protocol = 1

    async def __aenter__(self) -> Self:
        own, tasks = self._settings.cluster, Tasks()
        async with contextlib.AsyncExitStack() as cleanup:
            await cleanup.enter_async_context(self._etcd)
            folders = [device.folder for device in self.node.devices]
            self.identity = await enrol(self._etcd, folders, self._settings.tenants)
            self.node.partitions = self.identity.partitions
            local = LocalReplicas(self.node, self.identity.partitions)
            saved = recovery.saved_in(folders[0])
            last_map = saved.map if saved and saved.node == self.identity.node else None
            self._membership = Membership(self._etcd, self.identity, own.lease, last_map)
            credentials = Credentials(self.identity, self._token, self._tls)
            self.replicas = Replicas(local, self._membership, credentials, own, tasks)
            self.replicas.announce(self._settings.tenants)
            self._requests = Requests(self.replicas)
            self._health = Health(self.replicas)
            self._shares = Mirror(self._etcd, state.SHARES + self.identity.node, self._set_terms)

            await super().__aenter__()
            cleanup.push_async_exit(self._cleanup)
            await cleanup.enter_async_context(tasks)
            cleanup.callback(self.replicas.close)
            held = await asyncio.to_thread(local.load)
            self.replicas.maybe_held |= held | {n for n, marks in enumerate(local.marks) if marks}
            self._health.publish()
            registration = state.Registration(
                address=str(own.advertise or self.address),
                protocol=state.PROTOCOL,
                held={n: last_map.partitions[n].epoch if last_map else 0 for n in sorted(held)},
            )
            await self._membership.join(registration, self._follow_map, tasks)
            cleanup.push_async_callback(self._leave)
            for job in (self._shares.follow, self._report, self._save_maps, self._health.watch):
                tasks.keep(job)
            tasks.keep(Purger(self.replicas, self._etcd).run)
            tasks.keep(self.replicas.scrubber.run)
            self._cleanup = cleanup.pop_all()
        return self

    async def reload(self, settings: Settings) -> None:
        for name in self._settings.tenants.keys() - settings.tenants.keys():
            # A node that lacks a tenant with records could never copy their partitions.
            for engine in self.node.tenants[name].keyspace.engines:
                if await asyncio.to_thread(holds_records, engine.database):
                    raise SettingsError(f"the tenant {name} has records: delete its keys first")
        tls = _peer_tls(settings)
        await super().reload(settings)
        self.replicas.peers.dial_with(tls)
        self.replicas.announce(settings.tenants)
        self._unsaved.set()

    def samples(self) -> Iterator[Sample]:
        yield from super().samples()
        for outcome in scrub.OUTCOMES:
            count = self.replicas.scrubber.records[outcome]
            yield Metric.DATASERVER_SCRUBBED_RECORDS_TOTAL.at(count, outcome=outcome)

    def _new_session(self) -> DataServerSession:
        return ClusterSession(self, self.replicas, self._requests)

    def _follow_map(self, new: state.ClusterMap) -> None:
        self.replicas.adopt(new)
        self._unsaved.set()

    async def _save_maps(self) -> None:
        folder, trouble = self._settings.dataserver.data_dir, Trouble()
        while await self._unsaved.wait():
            self._unsaved.clear()
            if (current := self._membership.map) is None or current.disputed_by:
                continue
            tenants = tuple(self._settings.tenants)
            saved = recovery.SavedMap(node=self.identity.node, map=current, tenants=tenants)
            with trouble:
                await asyncio.to_thread(recovery.save, folder, saved)
                continue
            await asyncio.sleep(SAVE_AGAIN_SECONDS)
            self._unsaved.set()

    def _set_terms(self) -> None:
        """The controller's terms come before our own."""
        with Trouble():
            shares = state.Shares.at(state.SHARES + self.identity.node, self._shares.entries)
            self._controller_protocol = shares.protocol if shares else 1
            self.node.set_terms(terms_of(self._settings) | (shares.quotas() if shares else {}))

    async def _report(self) -> None:
        trouble = Trouble()
        while True:
            with trouble:
                report = self._requests.meter.take_report(await self._health.space())
                await self._membership.report(report.for_reader(self._controller_protocol))
            await asyncio.sleep(demand.PERIOD_SECONDS)

    async def _leave(self) -> None:
        """Finish our writes, and send clients elsewhere until the map does."""
        self._requests.stopping = True
        await _briefly_until(lambda: not self._requests.waiting.total())
        await self._membership.leave()
        await _briefly_until(self._is_replaced)
        await asyncio.sleep(LINGER_SECONDS)

    def _is_replaced(self) -> bool:
        current = self._membership.map
        info = current.nodes.get(self.identity.node) if current else None
        return not (info and info.up)


async def _briefly_until(condition: Callable[[], bool]) -> None:
    give_up_at = time.monotonic() + LEAVE_SECONDS
    while not condition() and time.monotonic() < give_up_at:
        await asyncio.sleep(0.005)


def _check_address(settings: Settings) -> None:
    place = settings.cluster.advertise or settings.dataserver.listen[0].place
    usable = isinstance(place, Address) and (place.port or not settings.cluster.advertise)
    with contextlib.suppress(ValueError):
        usable = usable and not ipaddress.ip_address(place[0]).is_unspecified
    if not usable:
        raise SettingsError(f"others cannot connect to {place}: give --advertise HOST:PORT")


def _peer_tls(settings: Settings) -> ssl.SSLContext | None:
    """A node that listens with TLS dials with it, and shows its own certificate."""
    server = settings.server
    if server.tls_cert is None:
        return None
    files = settings.cluster.tls_ca, server.tls_cert, server.tls_key
    return client_tls("the TLS settings", *(str(file) if file else None for file in files))
