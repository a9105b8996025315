"""A tenant's LevelDB on a node. A partition's records lie together, so that it can be copied.

    "p" partition u16 key    the record
    "w" key                  a mark: other replicas may not have what this one has for the key

A single dataserver's records are renamed so when its folder first joins.
"""

import heapq
import logging
from collections.abc import Iterable, Iterator
from pathlib import Path

from microfuge.dataserver.cluster.state import partition_of
from microfuge.dataserver.storage.database import RECORD, Database
from microfuge.dataserver.storage.leveldb import REGION_BYTES

PARTITIONED, MARK = b"p", b"w"
STEP_BYTES = 4 << 20

log = logging.getLogger(__name__)


def prefix_of(partition: int) -> bytes:
    return PARTITIONED + partition.to_bytes(2)


def partition_in(name: bytes) -> int | None:
    """The partition of a record's name, or of its first few bytes."""
    is_record = name.startswith(PARTITIONED) and len(name) >= REGION_BYTES
    return int.from_bytes(name[len(PARTITIONED) : REGION_BYTES]) if is_record else None


def partitions_in(database: Database) -> Iterator[int]:
    """Those that have records. Blocks."""
    start = 0
    while (number := partition_in(database.next_name(prefix_of(start)))) is not None:
        yield number
        start = number + 1


def holds_records(database: Database) -> bool:
    """In either layout. Blocks."""
    return any(database.under(PARTITIONED)) or any(database.entries(b"", None))


class PartitionedDatabase(Database):
    def __init__(self, path: Path, tenant: str, partitions: int, write_buffer_bytes: int) -> None:
        super().__init__(path, write_buffer_bytes)
        self._tenant = tenant
        self._prefixes = [prefix_of(number) for number in range(partitions)]
        try:
            # Not a scan, which would fail on damage that lies among the marks.
            if self.next_name(RECORD).startswith(RECORD):
                renamed = self._rename(super().entries(b"", None))
                log.info("sorted %d records of the tenant %s into partitions", renamed, tenant)
        except BaseException:
            self.close()
            raise

    def name_of(self, key: bytes) -> bytes:
        return self._prefixes[partition_of(self._tenant, key, len(self._prefixes))] + key

    def entries(
        self, start: bytes, stop: bytes | None, snapshot: object = None
    ) -> Iterator[tuple[bytes, bytes]]:
        yield from heapq.merge(
            *(self.under(each, start, stop, snapshot) for each in self._prefixes)
        )

    def _rename(self, entries: Iterable[tuple[bytes, bytes]]) -> int:
        """Each step is atomic, so one that is cut short goes on at the next start."""
        step: dict[bytes, bytes | None] = {}
        count = size_bytes = 0
        for key, data in entries:
            step[super().name_of(key)], step[self.name_of(key)] = None, data
            count += 1
            if (size_bytes := size_bytes + len(key) + len(data)) > STEP_BYTES:
                self.write(step)
                step, size_bytes = {}, 0
        if step:
            self.write(step)
        return count
