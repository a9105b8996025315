"""The standalone scheduler: ticket queues that many gateways and clients share."""

import asyncio
from collections import Counter
from collections.abc import Iterator
from typing import Self

from microfuge.core.errors import SettingsError
from microfuge.core.metrics import Metric, Sample
from microfuge.core.net.frames import ProtocolError
from microfuge.core.net.listening import ListeningSockets
from microfuge.core.settings import Settings
from microfuge.core.tokens import Secrets
from microfuge.core.units import Address, Endpoint
from microfuge.scheduler.local import ClockedQueue, LocalScheduler, new_queues
from microfuge.scheduler.meter import OutcomeMeter, cost_samples, limit_samples, ticket_samples
from microfuge.scheduler.remote import wire
from microfuge.scheduler.remote.session import SchedulerSession, SchedulerTenant

MAX_NODES = 4096


class SchedulerServer:
    def __init__(self, settings: Settings) -> None:
        if settings.server.auth_file:
            raise SettingsError("server.auth_file: a scheduler takes only tenants' tokens")
        self.addresses: list[Address | str] = []
        self._listeners = ListeningSockets(settings.server)
        self._queues = new_queues(settings.store.concurrency, settings.scheduler.miss_target)
        self._sessions: set[SchedulerSession] = set()
        self._accounts: dict[str, SchedulerTenant] = {}
        self._adopt(settings)

    async def __aenter__(self) -> Self:
        server = self._settings.server
        default = (Endpoint(Address("127.0.0.1", wire.DEFAULT_PORT)),)
        endpoints = server.listen if "listen" in server.model_fields_set else default
        self.addresses = await self._listeners.add_all((each, self._connect) for each in endpoints)
        self._ticker = asyncio.create_task(self._tick_forever())
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        """There is nothing to drain: clients move their waiting tickets to their own queues."""
        self._ticker.cancel()
        self._listeners.close()
        for session in list(self._sessions):
            session.transport.abort()

    async def reload(self, settings: Settings) -> None:
        self._listeners.renew_certificate()
        self._adopt(settings)
        for session in list(self._sessions):
            if session.account and session.account.tenant.name not in self._accounts:
                session.refuse("the tenant has been removed")

    def samples(self) -> Iterator[Sample]:
        yield from limit_samples(self._queues)
        connections = Counter(session.account for session in self._sessions)
        for name, account in self._accounts.items():
            yield Metric.CONNECTIONS.at(connections[account], tenant=name)
            yield from account.meter.samples(name)
            own = LocalScheduler(self._queues, account.tenant)
            yield from ticket_samples(name, own.stats())
            yield from cost_samples(own)

    def tickets_held(self) -> int:
        return sum(session.tickets_held for session in self._sessions)

    def _adopt(self, settings: Settings) -> None:
        self._settings, accounts = settings, {}
        for name in settings.tenants:
            tenant = settings.tenant(name)
            accounts[name] = self._accounts.get(name) or SchedulerTenant(tenant, OutcomeMeter())
            accounts[name].tenant = tenant
        for name in self._accounts.keys() - accounts.keys():
            LocalScheduler(self._queues, self._accounts[name].tenant).forget()
        self._accounts, tenants = accounts, settings.tenants.items()
        self._names = Secrets((each.secret, name) for name, each in tenants if each.secret)

    def _connect(self) -> SchedulerSession:
        most = self._settings.server.max_connections
        return SchedulerSession(self._log_in, self._queue_for, self._sessions, most)

    def _log_in(self, name: str | None, token: bytes | None) -> SchedulerTenant:
        """A token says who the client is. A tenant without one is taken at its word."""
        owner = self._names.owner_of(token) if token else None
        named = self._settings.tenants.get(name or "default")
        if owner is not None and owner == (name or owner):
            return self._accounts[owner]
        if owner is None and named is not None and named.secret is None:
            return self._accounts[name or "default"]
        raise ProtocolError("it knows no such tenant, or the token is wrong")

    def _queue_for(self, node: str) -> ClockedQueue | None:
        """Past the limit, the oldest queue with no tickets makes way, if there is one."""
        if node not in self._queues and len(self._queues) >= MAX_NODES:
            idle = next((name for name, queue in self._queues.items() if queue.is_empty), None)
            if idle is None:
                return None
            del self._queues[idle]
        return self._queues[node]

    async def _tick_forever(self) -> None:
        while True:
            await asyncio.sleep(wire.TICK_SECONDS)
            for session in list(self._sessions):
                session.tick()
