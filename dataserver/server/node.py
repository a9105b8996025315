"""The tenants on one machine's devices, and the queues between them. It knows no sockets."""

import asyncio
import logging
import time
from collections.abc import Mapping
from contextlib import AsyncExitStack, suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from microfuge.core.errors import SettingsError, StoreError
from microfuge.core.settings import Settings
from microfuge.dataserver.policy.dominant import NOMINAL_BANDWIDTH, Capacity
from microfuge.dataserver.policy.provision import Provisioner, TenantQuota
from microfuge.dataserver.server.disks import Disks
from microfuge.dataserver.server.dispatcher import Dispatcher
from microfuge.dataserver.server.quotas import terms_of
from microfuge.dataserver.server.request_scheduler import RequestScheduler
from microfuge.dataserver.server.tenant import TenantState
from microfuge.dataserver.storage.database import Database
from microfuge.dataserver.storage.devices import choose_device
from microfuge.dataserver.storage.engine import Engine, steady_clock
from microfuge.dataserver.storage.folder import DataFolder
from microfuge.dataserver.storage.keyspace import Keyspace
from microfuge.dataserver.storage.tiers import open_databases
from microfuge.dataserver.storage.usage import process_read_bytes

WATCH_SECONDS = 60.0
"""How long after a tenant's last request its LevelDB is asked about compactions."""

log = logging.getLogger(__name__)


class Scheduling(NamedTuple):
    """The bench replaces these to measure its baselines."""

    request_scheduler: type[RequestScheduler] = RequestScheduler
    dispatcher: type[Dispatcher] = Dispatcher
    provisioner: type[Provisioner] = Provisioner


class Node:
    def __init__(self, settings: Settings, scheduling: Scheduling) -> None:
        own = settings.dataserver
        self._settings = settings
        self.write_buffer_bytes = own.write_buffer
        self.devices = [choose_device(own.data_dir, own.device)]
        if own.slow_dir:
            self.devices.append(choose_device(own.slow_dir, own.slow_device))
        elif own.slow_device:
            raise SettingsError("--slow-device needs --slow-dir")
        if own.slow_dir and own.slow_dir.resolve() == own.data_dir.resolve():
            raise SettingsError("--slow-dir and --data-dir are the same folder")
        self._capacity = Capacity(own.request_rate, own.bandwidth or NOMINAL_BANDWIDTH)
        self.request_scheduler = scheduling.request_scheduler(
            self._capacity, own.bandwidth is not None, lambda: self.dispatcher.workers.busy
        )
        self.dispatcher: Dispatcher = scheduling.dispatcher(
            self.devices, self._capacity, self.request_scheduler.wake
        )
        self.provisioner = scheduling.provisioner(self._capacity, self.dispatcher.profiles)
        self.tenants: dict[str, TenantState] = {}
        self.disks = Disks(self.devices, self.tenants)
        self.unavailable: dict[str, str] = {}
        """Why a tenant did not open. The others are served all the same."""
        self.booked = self._indirect_bytes = self._unexplained_bytes = 0.0
        self._asking: set[TenantState] = set()
        self._folders: list[DataFolder] = []
        self._slow_prefixes: dict[str, list[bytes]] = {}
        self._engines = AsyncExitStack()
        self._clock = steady_clock()

    async def open(self, cleanup: AsyncExitStack) -> None:
        for device in self.devices:
            self._folders.append(await asyncio.to_thread(self.open_folder, device.folder))
            cleanup.callback(self._folders[-1].close)
        await cleanup.enter_async_context(self._engines)
        await self.open_tenants(self._settings)
        self.disks.check()
        cleanup.callback(asyncio.create_task(self.disks.make_room()).cancel)
        for emulator in filter(None, (device.emulator for device in self.devices)):
            cleanup.callback(asyncio.create_task(emulator.follow_databases()).cancel)
        self.set_terms(terms_of(self._settings))

    def open_folder(self, path: Path) -> DataFolder:
        return DataFolder(path)

    def open_database(self, tenant: str, path: Path) -> Database:
        return Database(path, self.write_buffer_bytes)

    async def open_tenants(self, settings: Settings) -> None:
        """Open those that are not open yet. Each stays so until the node closes."""
        if len(self.devices) == 1 and any(each.slow_prefixes for each in settings.tenants.values()):
            raise SettingsError("slow_prefixes need --slow-dir")
        for name, tenant in settings.tenants.items():
            prefixes = [prefix.encode() for prefix in tenant.slow_prefixes]
            if name not in self.tenants:
                await self._open_tenant(name, prefixes)
            elif prefixes != self._slow_prefixes[name]:
                raise SettingsError(f"changing tenants.{name}.slow_prefixes needs a restart")
        if not self.tenants:
            raise StoreError(next(iter(self.unavailable.values())))
        for name in self.unavailable.keys() & settings.tenants:
            log.error("the tenant %s is unavailable: %s", name, self.unavailable[name])

    async def _open_tenant(self, name: str, prefixes: list[bytes]) -> None:
        folders, opener = self._folders, partial(self.open_database, name)
        try:
            databases = await asyncio.to_thread(open_databases, folders, name, prefixes, opener)
        except StoreError as error:
            self.unavailable[name] = str(error)
            return
        engines = [Engine(database, self._clock) for database in databases]
        for engine in engines:
            self._engines.push_async_callback(engine.close)
        for device, database in zip(self.devices, databases, strict=False):
            if device.emulator:
                device.emulator.attach(name, database.path)
        keyspace = Keyspace(engines, self.devices, prefixes)
        self.tenants[name] = TenantState(name, keyspace, self._capacity, self.dispatcher.profiles)
        self._slow_prefixes[name] = prefixes
        self.unavailable.pop(name, None)

    def set_terms(self, terms: Mapping[str, TenantQuota]) -> None:
        for name, tenant in self.tenants.items():
            tenant.terms = terms.get(name, TenantQuota())
        self._provision()

    def end_period(self) -> None:
        now = time.monotonic()
        self._count_unexplained_reads()
        for tenant in self.tenants.values():
            tenant.account.demand.end_period()
            if now - tenant.account.active_at < WATCH_SECONDS and tenant not in self._asking:
                with suppress(StoreError):
                    keyspace, settle = tenant.keyspace, partial(self._settle_background, tenant)
                    keyspace.engines[0].start_read(keyspace.background_bytes, settle)
                    self._asking.add(tenant)
        self.disks.check()
        self._provision()

    def stats(self, tenant: TenantState) -> dict[str, Any]:
        now = time.monotonic()
        databases = [engine.database for engine in tenant.keyspace.engines]
        devices = [
            {
                "capacity_vops": device.profile.capacity,
                "floor_vops": device.profile.floor,
                "emulated_busy_seconds": emulator.channels.busy_seconds(now) if emulator else None,
                "emulated_use": asdict(emulator.use[tenant.name]) if emulator else None,
                "full": device.full,
                "failing": any(each.write_failure for each in databases[tier : tier + 1]),
                "corrupt": any(each.damaged for each in databases[tier : tier + 1]),
            }
            for tier, device in enumerate(self.devices)
            for emulator in [device.emulator]
        ]
        server = {"booked": self.booked, "stalls": self.dispatcher.stalls, "devices": devices}
        allocation = {"allocated_vops": tenant.device_flow.reserved}
        return {
            "tenant": tenant.terms._asdict() | allocation | tenant.account.stats(),
            "server": server,
        }

    def _settle_background(
        self, tenant: TenantState, moved: list[tuple[float, float]] | Exception
    ) -> None:
        self._asking.remove(tenant)
        if isinstance(moved, StoreError):  # Its LevelDB is being opened again.
            return
        if isinstance(moved, Exception):
            raise moved
        for tier, (read, written) in enumerate(moved):
            if tenant.keyspace.measured[tier]:
                # Compactions mostly read from memory. Charge only what the kernel saw as well.
                read = min(read, self._unexplained_bytes)
                self._unexplained_bytes -= read
            if io := tenant.account.note_background(tier, read, written, time.monotonic()):
                self.dispatcher.charge_unqueued(tenant, [io])

    def _count_unexplained_reads(self) -> None:
        direct = sum(tenant.account.direct_bytes[False] for tenant in self.tenants.values())
        before, self._indirect_bytes = self._indirect_bytes, process_read_bytes() - direct
        self._unexplained_bytes = max(
            self._unexplained_bytes / 2 + self._indirect_bytes - before, 0
        )

    def _provision(self) -> None:
        tenants, now = list(self.tenants.values()), time.monotonic()
        if not tenants:
            return
        plan = self.provisioner.plan([(each.terms, each.account.demand) for each in tenants])
        flows = [tenant.intake_flow for tenant in tenants]
        self.request_scheduler.queue.set_shares(
            dict(zip(flows, plan.request_scheduler, strict=True)), now
        )
        flows = [tenant.device_flow for tenant in tenants]
        self.dispatcher.queue.set_shares(dict(zip(flows, plan.devices, strict=True)), now)
        if plan.booked > 1 >= self.booked:
            log.warning("overbooked: every reservation is cut to %.0f%%", 100 / plan.booked)
        elif self.booked > 1 >= plan.booked:
            log.info("the reservations fit again")
        self.booked = plan.booked
