"""A Django cache backend, in place of `PyMemcacheCache`."""

import contextlib
import threading
import warnings
from functools import cached_property
from typing import Any

from django.core.cache.backends.memcached import PyMemcacheCache

from microfuge.clients.sync import Client, HashClient, MemcacheError

__all__ = ["MicroFugeCache"]

# Django makes a backend for each thread and each async request. They share clients, by settings.
_clients: list[tuple[object, HashClient]] = []
_lock = threading.Lock()


class MicroFugeCache(PyMemcacheCache):  # type: ignore[misc]
    """`OPTIONS` are the arguments of `HashClient`, such as `deadline` and `token`."""

    @cached_property
    def _cache(self) -> HashClient:
        servers, options = list(self.client_servers), {"use_pooling": True} | self._options
        with _lock:
            for settings, client in _clients:
                if settings == (servers, options):
                    return client
            client = HashClient(servers, **options)
            _clients.append(((servers, options), client))
            return client

    def clear(self) -> None:
        """Drop every cached value. A gateway will read them from its store again, so that warns."""
        super().clear()
        if any(map(_is_gateway, list(self._cache.clients.values()))):
            warnings.warn(
                "cache.clear() drops a MicroFuge gateway's copies, and its store still has every"
                " value; to start afresh, change the cache's VERSION or KEY_PREFIX",
                RuntimeWarning,
                stacklevel=2,
            )

    def close(self, **kwargs: Any) -> None:
        """Django calls this after every request. The connections stay open for the next."""


def _is_gateway(client: Client) -> bool:
    with contextlib.suppress(MemcacheError, OSError):
        return b"store_concurrency" in client.stats()
    return False
