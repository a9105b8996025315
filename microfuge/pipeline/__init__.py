"""The path from a request to a store and back.

read:   cache -> ticket -> store -> fill the cache
write:  ticket -> store -> cache -> acknowledge

Start with `reads.py`.
"""

from microfuge.pipeline.cache import Entry
from microfuge.pipeline.local_cache import LocalCache
from microfuge.pipeline.reads import Reads
from microfuge.pipeline.writes import Writes

__all__ = ["Entry", "LocalCache", "Reads", "Writes"]
