"""A process to kill: it writes to the store at argv[1], and prints each acknowledged key."""

import asyncio
import itertools
import os
import sys

from microfuge.clients import open_store


def value_of(key):
    return key * 2000  # Large enough to span blocks of the log, and to cause flushes.


async def main(url, prefix):
    async def write():
        for number in numbers:
            key = b"%s-%d" % (prefix, number)
            await store.put(key, value_of(key), flags=7)
            os.write(1, key + b"\n")

    numbers = itertools.count()
    async with open_store(url) as store:
        await asyncio.gather(*(write() for _ in range(16)))


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], sys.argv[2].encode()))
