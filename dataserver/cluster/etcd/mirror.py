"""A copy of some of etcd's keys, kept up to date by a watch."""

import asyncio
import contextlib
from collections.abc import Callable

from microfuge.dataserver.cluster.etcd.client import Entry, Etcd, EtcdError

QUIET_SECONDS = 5.0
"""A watch that is silent for this long may be dead, so the keys are read again."""
RETRY_SECONDS = 0.2


class Mirror:
    def __init__(
        self, etcd: Etcd, name: str, changed: Callable[[], None], before: str | None = None
    ) -> None:
        self.entries: dict[str, Entry] = {}
        self.revision = 0
        self._etcd = etcd
        self._name, self._before = name, before
        self._changed = changed

    async def refresh(self) -> None:
        """On return, the copy has every change that was made before the call."""
        known = self.revision
        entries, revision = await self._etcd.read(self._name, before=self._before)
        # A read goes back before what was known when it began only if etcd has been replaced.
        if revision >= self.revision or revision < known:
            before, self.entries, self.revision = self.entries, entries, revision
            if entries != before:
                self._changed()

    async def follow(self) -> None:
        while True:
            with contextlib.suppress(EtcdError):
                await self.refresh()
                watch = self._etcd.watch(self._name, self.revision, QUIET_SECONDS, self._before)
                async with contextlib.aclosing(watch):
                    async for changes, revision in watch:
                        self._apply(changes, revision)
            await asyncio.sleep(RETRY_SECONDS)

    def _apply(self, changes: dict[str, Entry | None], revision: int) -> None:
        if revision > self.revision:
            merged = self.entries | changes
            self.entries = {name: entry for name, entry in merged.items() if entry}
            self.revision = revision
            self._changed()
