"""One tenant's copies, and the reads and writes under way that are about to make more."""

from dataclasses import dataclass

from microfuge.cache.storage.table import Table
from microfuge.pipeline import LocalCache, Reads, Writes
from microfuge.pipeline.following import Following


@dataclass(frozen=True, slots=True)
class Copies:
    """What a feed of changes acts on."""

    table: Table
    cache: LocalCache
    reads: Reads
    writes: Writes

    def follow(self, following: Following) -> None:
        """Have the pipeline go by this feed."""
        self.cache.following = self.writes.following = following

    def changed(self, key: bytes) -> None:
        """Someone else has written the key."""
        self.cache.changed(key)
        self.reads.outdate(key)
        self.writes.outdate(key)
