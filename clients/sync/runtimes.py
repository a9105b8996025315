"""Who calls the client, and how a caller waits: as a thread, or as a greenlet.

The kind of socket decides, because that is what makes calls interleave. It may come from gevent or
eventlet by `socket_module`, or by monkey-patching at any time, even after a client was made.
"""

import threading
import time
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple


class Runtime(NamedTuple):
    current: Callable[[], Any]
    """Returns the caller."""
    is_alive: Callable[[Any], bool]
    new_signal: Callable[[], Any]
    """Returns a lock, which one caller may wait for and another release."""
    sleep: Callable[[float], object]
    new_semaphore: Callable[[int], Any]
    spawn: Callable[[Callable[[], object]], object]
    """Runs a function in the background."""


THREADS = Runtime(
    threading.current_thread,
    lambda thread: thread.is_alive(),
    threading.Lock,
    time.sleep,
    threading.Semaphore,
    lambda work: threading.Thread(target=work, daemon=True).start(),
)

_SEMAPHORE_MODULES = {"gevent": "gevent.lock", "eventlet": "eventlet.semaphore"}


def runtime_of(socket_class: object) -> Runtime:
    for each in getattr(socket_class, "__mro__", ()):
        if (library := each.__module__.partition(".")[0]) in _SEMAPHORE_MODULES:
            return _greenlets(library)
    return THREADS


@cache
def _greenlets(library: str) -> Runtime:
    return Runtime(
        import_module("greenlet").getcurrent,
        lambda greenlet: not greenlet.dead,
        import_module(_SEMAPHORE_MODULES[library]).Semaphore,
        import_module(library).sleep,
        import_module(_SEMAPHORE_MODULES[library]).Semaphore,
        import_module(library).spawn,
    )
