"""Takes back memory in the background, in steps too short for a client to notice."""

import asyncio
import itertools
import time

from microfuge.cache.storage.pool import MemoryPool

STEP_BUCKETS = 1024
STEP_TABLES = 256
HURRIED_SECONDS = 0.002
IDLE_SECONDS = 0.1


async def sweep_forever(pool: MemoryPool) -> None:
    """Hurry while many items are dead, or the limit has just been lowered."""
    tables = itertools.chain.from_iterable(itertools.repeat(pool.tables))  # more may be added
    while True:
        buckets, dead = STEP_BUCKETS, 0
        for table in itertools.islice(tables, min(STEP_TABLES, len(pool.tables))):
            if table is not None and len(table):
                dead += table.sweep(time.monotonic(), buckets)
                buckets -= max(len(table), STEP_TABLES)
            if buckets <= 0:
                break
        hurry = dead > STEP_BUCKETS // 20 or pool.used_bytes > pool.limit_bytes
        await asyncio.sleep(HURRIED_SECONDS if hurry else IDLE_SECONDS)
