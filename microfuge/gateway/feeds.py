"""Which feed of changes each tenant follows: the store's, or else a shared scheduler's."""

import asyncio
import logging

from microfuge.core.feed import Announcing, Feed, FeedRefused
from microfuge.core.settings.schema import StoreSettings
from microfuge.gateway.copies import Copies
from microfuge.gateway.follower import Follower, describe_refusal
from microfuge.stores.base import Store

log = logging.getLogger(__name__)

MAX_WATCHFUL = 32
"""Each feed takes some processor time to keep in step. Tenants beyond so many let theirs rest."""


class Feeds:
    """Tenants that are set apart by prefixes share the store's one feed. Others have their own."""

    def __init__(self, store: Store, settings: StoreSettings) -> None:
        self._store = store
        self._settings = settings
        self._common: Follower | None = None
        self._refusal: FeedRefused | None = None
        self._followers: dict[str, tuple[Follower, bytes]] = {}
        """By tenant, with the prefix of its keys in that feed."""
        self._attached: dict[str, Copies] = {}
        self._said: set[str] = set()

    async def open(self) -> None:
        """Subscribe to the feed that tenants share, if there is one."""
        if not self._settings.feed:
            if isinstance(self._store, Announcing):
                self._store.stop_announcing()
        elif self._store.uses_prefixes and (feed := self._store.feed()):
            follower = Follower(feed, tuple(map(str.encode, self._settings.queries)))
            try:
                await follower.open()
                self._common = follower
            except FeedRefused as refusal:
                self._refusal = refusal

    async def close(self) -> None:
        """Call it once the tenants have been removed."""
        if self._common:
            await self._common.close()

    async def add(self, tenant: str, prefix: bytes, store: Store, relay: Feed | None) -> None:
        """Find a feed for a new tenant, whose part of the store is `store`."""
        if not self._settings.feed:
            return
        if self._common:
            self._followers[tenant] = self._common, prefix
            return
        refusal, own = self._refusal, None if self._store.uses_prefixes else store.feed()
        for feed in filter(None, (own, relay)):
            try:
                await (follower := Follower(feed)).open()
            except FeedRefused as error:
                refusal = refusal or error
                continue
            follower.may_rest = len(self._followers) >= MAX_WATCHFUL
            self._followers[tenant] = follower, b""
            if refusal:
                self._say_once(f"hearing only of other gateways' writes, by scheduler: {refusal}")
            return
        if refusal:
            self._say_once(describe_refusal(refusal))

    def attach(self, tenant: str, copies: Copies) -> None:
        """Keep the tenant's copies in step with its feed."""
        if found := self._followers.get(tenant):
            follower, prefix = found
            follower.add(prefix, copies)
            self._attached[tenant] = copies

    async def remove(self, tenants: list[str]) -> None:
        """Their writes must have ended, so that each has been announced."""
        own = []
        for name in self._followers.keys() & tenants:
            follower, prefix = self._followers.pop(name)
            if copies := self._attached.pop(name, None):
                follower.remove(prefix, copies)
            if follower is not self._common:
                own.append(follower)
        await asyncio.gather(*(follower.close() for follower in own))

    def counters(self, tenant: str) -> dict[str, int]:
        """Return those of the tenant's feed, or none if it follows none."""
        return found[0].counters if (found := self._followers.get(tenant)) else {}

    def _say_once(self, line: str) -> None:
        if line not in self._said:
            self._said.add(line)
            log.warning("%s", line)
