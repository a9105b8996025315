"""Which tenant a connection belongs to: by the address it came to, or by the token it shows."""

import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from microfuge.cache.server.connection import ClientConnection
from microfuge.cache.server.service import Service
from microfuge.cache.server.stats import Stats
from microfuge.core.tokens import Secrets

LOGIN_SECONDS = 30.0


class CacheTenant(NamedTuple):
    """A tenant, as the server holds it."""

    service: Service
    stats: Stats
    secrets: Sequence[bytes]
    """A token, or `USER PASSWORD` pairs. With none, it needs no login."""


class ConnectionRegistry:
    """Every open connection."""

    def __init__(self, max_connections: int) -> None:
        self.max_connections = max_connections
        self.connections: dict[ClientConnection, CacheTenant | None] = {}
        self.unauthenticated: dict[ClientConnection, float] = {}
        """When each connection that has not logged in was opened."""

    def close_idle(self, idle_seconds: float) -> None:
        """Close those that never logged in and, unless it is 0, those silent for that long."""
        now = time.monotonic()
        for connection, since in list(self.unauthenticated.items()):
            if now - since > LOGIN_SECONDS:
                connection.abort()
        for connection in list(self.connections) if idle_seconds else ():
            if now - connection.received_at <= idle_seconds:
                continue
            if connection.transport.get_write_buffer_size():
                connection.abort()  # it is not reading, so it would never finish
            else:
                connection.finish()


class TenantListener:
    """One listening address: open to one tenant, or locked for any number."""

    def __init__(
        self, registry: ConnectionRegistry, tenants: Mapping[str, CacheTenant], protocol: str
    ) -> None:
        self.protocol = protocol
        self._registry = registry
        self.serve(tenants)

    def serve(self, tenants: Mapping[str, CacheTenant]) -> None:
        """Say which tenants it leads to from now on. Open connections stay."""
        self._tenants = tenants
        self._open = next((each for each in tenants.values() if not each.secrets), None)
        self.open_service = self._open.service if self._open else None
        self._secrets = Secrets(
            (secret, each) for each in tenants.values() for secret in each.secrets
        )

    def admit(self, connection: ClientConnection) -> bool:
        if len(self._registry.connections) >= self._registry.max_connections:
            if self._open:
                self._open.stats.rejected_connections += 1
            return False
        if self._open:
            self._enter(connection, self._open)
        else:
            self._registry.connections[connection] = None
            self._registry.unauthenticated[connection] = time.monotonic()
        return True

    def forget(self, connection: ClientConnection) -> None:
        self._registry.unauthenticated.pop(connection, None)
        if tenant := self._registry.connections.pop(connection, None):
            tenant.stats.connections.discard(connection)

    def log_in(self, connection: ClientConnection, credentials: bytes) -> Service | None:
        """Take `USER PASSWORD`, `USER TOKEN` or a token alone.

        With a token, any user will do but another tenant's name.
        """
        user, _, token = credentials.partition(b" ")
        named = self._tenants.get(user.decode(errors="replace")) if token else None
        tenant = self._secrets.owner_of(credentials)
        if tenant is None and b" " not in token:
            tenant = self._secrets.owner_of(token)
        if tenant and named in (None, tenant):
            tenant.stats.auth_cmds += 1
            del self._registry.unauthenticated[connection]
            self._enter(connection, tenant)
            return tenant.service
        if len(self._tenants) == 1:
            [named] = self._tenants.values()
        if named:
            named.stats.auth_cmds += 1
            named.stats.auth_errors += 1
        return None

    def _enter(self, connection: ClientConnection, tenant: CacheTenant) -> None:
        self._registry.connections[connection] = tenant
        tenant.stats.connections.add(connection)
        tenant.stats.total_connections += 1
