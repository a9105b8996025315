"""Listens, lets tenants in, and keeps the node's time."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack
from typing import Self

from microfuge.core.metrics import Sample
from microfuge.core.net.frames import ProtocolError
from microfuge.core.net.listening import ListeningSockets
from microfuge.core.settings import Settings
from microfuge.core.tokens import Secrets
from microfuge.core.units import Address
from microfuge.dataserver import wire
from microfuge.dataserver.server.metrics import node_samples
from microfuge.dataserver.server.node import Node, Scheduling
from microfuge.dataserver.server.quotas import terms_of
from microfuge.dataserver.server.session import DataServerSession
from microfuge.dataserver.server.tenant import TenantState

PERIOD_SECONDS = 1.0
DRAIN_SECONDS = 5.0


class DataServer:
    node_type = Node

    def __init__(self, settings: Settings, scheduling: Scheduling | None = None) -> None:
        self.node = self.node_type(settings, scheduling or Scheduling())
        self.addresses: list[Address | str] = []
        self._listeners = ListeningSockets(settings.server)
        self._sessions: set[DataServerSession] = set()
        self._adopt(settings)

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as cleanup:
            await self.node.open(cleanup)
            cleanup.push_async_callback(self._drain)
            cleanup.callback(self._listeners.close)
            self.addresses = await self._listeners.add_all(
                (endpoint, self._new_session) for endpoint in self._settings.dataserver.listen
            )
            cleanup.callback(asyncio.create_task(self._keep_time()).cancel)
            self._cleanup = cleanup.pop_all()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await asyncio.shield(self._cleanup.aclose())

    @property
    def address(self) -> Address | str:
        return self.addresses[0]

    async def reload(self, settings: Settings) -> None:
        await self.node.open_tenants(settings)
        self._listeners.renew_certificate()
        self._adopt(settings)
        self._set_terms()
        for session in list(self._sessions):
            if session.logged_in and session.tenant.name not in settings.tenants:
                session.refuse("the tenant has been removed")

    def samples(self) -> Iterator[Sample]:
        return node_samples(self.node, self._settings.tenants)

    def admit(self, session: DataServerSession) -> bool:
        if len(self._sessions) >= self._settings.server.max_connections:
            return False
        self._sessions.add(session)
        return True

    def forget(self, session: DataServerSession) -> None:
        self._sessions.discard(session)

    def log_in(self, name: str, token: bytes | None) -> TenantState | None:
        own_token, settings = self._settings.dataserver.secret, self._settings.tenants.get(name)
        owner = self._owners.owner_of(token) if token else None
        trusted = owner == wire.NO_TENANT
        if trusted and name == wire.NO_TENANT:
            return None
        if trusted and settings is None:
            raise ProtocolError(f"it has no tenant {name[:64]!r}")
        is_open = settings is not None and settings.secret is None and own_token is None
        if not (trusted or is_open or owner == name):
            raise ProtocolError("the tenant or its token is wrong")
        if name in self.node.unavailable:
            raise ProtocolError(f"the tenant is unavailable: {self.node.unavailable[name]}")
        tenant, most = self.node.tenants[name], self._settings.server.max_connections
        if len(self.node.tenants) > 1 and tenant.connections >= most / 2:
            raise ProtocolError("the tenant has too many connections")
        return tenant

    def _set_terms(self) -> None:
        self.node.set_terms(terms_of(self._settings))

    def _new_session(self) -> DataServerSession:
        return DataServerSession(self)

    def _adopt(self, settings: Settings) -> None:
        self._settings = settings
        owners = {wire.NO_TENANT: settings.dataserver, **settings.tenants}.items()
        self._owners = Secrets((each.secret, name) for name, each in owners if each.secret)

    async def _keep_time(self) -> None:
        while True:
            await asyncio.sleep(PERIOD_SECONDS)
            self.node.end_period()
            for session in list(self._sessions):
                session.tick()

    async def _drain(self) -> None:
        """Answer the requests that have arrived, for a little while, and hang up."""
        for session in self._sessions:
            session.stop_reading()
        give_up_at = time.monotonic() + DRAIN_SECONDS
        tenants = self.node.tenants.values()
        while any(each.calls or each.sources for each in tenants) and time.monotonic() < give_up_at:
            await asyncio.sleep(0.005)
        for session in list(self._sessions):
            session.refuse("it is stopping")
