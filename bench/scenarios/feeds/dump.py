"""Reads of a full cache while `memcached-tool dump` goes through it."""

import asyncio
import random
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from microfuge.bench.load.latencies import Histogram
from microfuge.bench.scenarios.feeds.deployment import clients
from microfuge.bench.scenarios.harness import processes
from microfuge.core.errors import MicroFugeError, SettingsError

DEBIAN_TOOL = Path("/usr/share/memcached/scripts/memcached-tool")
FILL_AT_ONCE = 10_000
READ_EVERY_SECONDS = 0.001


class Dumped(NamedTuple):
    listing: Histogram
    """Reads while the tool takes the list of keys."""
    whole: Histogram
    """Those and the rest, while it gets each value."""


async def read_during_dump(items: int) -> Dumped:
    """Fails unless the tool has written out every item."""
    tool = shutil.which("memcached-tool") or DEBIAN_TOOL
    if not Path(tool).exists():
        raise SettingsError("this needs memcached-tool; on Debian: sudo apt-get install memcached")
    found = Dumped(Histogram(), Histogram())
    async with (
        processes.microfuge("cache", "--memory", "256MB") as address,
        clients([address]) as [client],
    ):
        for start in range(0, items, FILL_AT_ONCE):
            numbers = range(start, min(start + FILL_AT_ONCE, items))
            await client.ask(b"".join(b"ms mfbench:%d 1 q\r\n1\r\n" % each for each in numbers))
        command = ["perl", tool, address, "dump"]
        with (
            tempfile.TemporaryFile() as output,
            processes.child(command, stdout=output, stderr=subprocess.DEVNULL) as process,
        ):
            while process.poll() is None:
                is_listing, sent_at = output.tell() == 0, time.monotonic()
                await client.get([b"mfbench:%d" % random.randrange(items)])
                for histogram in found if is_listing else [found.whole]:
                    histogram.record(time.monotonic() - sent_at)
                await asyncio.sleep(READ_EVERY_SECONDS)
            output.seek(0)
            if (dumped := sum(line.startswith(b"add ") for line in output)) != items:
                raise MicroFugeError(f"memcached-tool wrote {dumped} items of {items}")
    return found
