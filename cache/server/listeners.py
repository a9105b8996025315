"""The addresses that a cache listens on, and which tenants each leads to."""

import asyncio
import logging
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

from microfuge.cache.server.connection import ClientConnection
from microfuge.cache.server.tenants import CacheTenant, ConnectionRegistry, TenantListener
from microfuge.core.net.listening import ListeningSockets
from microfuge.core.settings.schema import ServerSettings, Settings
from microfuge.core.units import Address, Endpoint

log = logging.getLogger(__name__)

CacheTenants = Mapping[str, CacheTenant]
_Key = tuple[Endpoint, str | None]
"""A fixed address may pass from one tenant to another. Port 0 is a different one for each."""


class _Bound(NamedTuple):
    listener: TenantListener
    place: Address | str


class Listeners:
    def __init__(self, settings: ServerSettings, registry: ConnectionRegistry) -> None:
        self.addresses: dict[str | None, list[Address | str]] = {}
        self._registry = registry
        self._sockets = ListeningSockets(settings, raw=True)
        self._open: dict[_Key, _Bound] = {}

    async def arrange(self, settings: Settings, tenants: CacheTenants, renew: bool = False) -> None:
        """Listen where the settings say and nowhere else, or fail and change nothing.

        With `renew`, the certificate is read again.
        """
        wanted = {
            _key(endpoint, owner): (owner, served)
            for owner, endpoints, served in _layout(settings, tenants)
            for endpoint in endpoints
        }
        # They stay locked until all is well: nobody gets in by settings that are then refused.
        added = {
            key: TenantListener(
                self._registry, {} if self._open else served, settings.server.protocol
            )
            for key, (_, served) in wanted.items()
            if key not in self._open
        }
        places = await self._sockets.add_all(
            (endpoint, partial(ClientConnection, listener, self._sockets.tls_for(endpoint)))
            for (endpoint, _), listener in added.items()
        )
        try:
            if renew:
                self._sockets.renew_certificate()
        except BaseException:
            self._sockets.close(places)
            raise
        self._open |= zip(added, map(_Bound, added.values(), places), strict=True)
        for listener, place in map(self._open.pop, self._open.keys() - wanted):
            self._sockets.close([place])
            listener.serve({})
        self.addresses = {}
        for key, (owner, served) in wanted.items():
            self._open[key].listener.serve(served)
            self.addresses.setdefault(owner, []).append(self._open[key].place)

    async def close(self) -> None:
        await self._sockets.accept_waiting()
        self._sockets.close()
        await asyncio.sleep(0)  # for the last one accepted to be registered


def _key(endpoint: Endpoint, owner: str | None) -> _Key:
    is_fixed = isinstance(endpoint.place, str) or endpoint.place.port
    return endpoint, None if is_fixed else owner


def _layout(
    settings: Settings, tenants: CacheTenants
) -> Iterator[tuple[str | None, tuple[Endpoint, ...], CacheTenants]]:
    if served := _on_main_addresses(settings, tenants):
        yield None, settings.server.listen, served
    elif "listen" in settings.server.model_fields_set:
        log.warning("the main address is not used: each tenant is reached at its own")
    for name, tenant in settings.tenants.items():
        yield name, tenant.listen, {name: tenants[name]}


def _on_main_addresses(settings: Settings, tenants: CacheTenants) -> CacheTenants:
    """The one tenant with neither address nor token, or else all that have a token."""
    main, configured = settings.server.listen, settings.tenants
    taken = {place for tenant in configured.values() for place in tenant.fixed_places()}
    if any(endpoint.place in taken for endpoint in main):
        return {}
    for name, tenant in tenants.items():
        if not tenant.secrets and not configured[name].listen:
            return {name: tenant}
    return {name: each for name, each in tenants.items() if each.secrets}
