"""Hands links to callers, threads or greenlets, in order of arrival once all are busy.

A caller that has sent a `noreply` write keeps to that link until it is confirmed. On another, its
next read could pass the write. Others leave such a link alone if they can, so that the writer does
not have to wait for them.
"""

from collections import namedtuple

from microfuge.clients.sync.link import Link
from microfuge.clients.sync.runtimes import THREADS, runtime_of

cimport cython
from cpython.time cimport monotonic
from libc.math cimport INFINITY
from posix.unistd cimport getpid

Waiter = namedtuple("Waiter", "wanted given ready")

# Past this many idle links, writers share them. Else each of 10,000 greenlets could keep its own.
cdef enum:
    MAX_RESERVED = 8


@cython.final
cdef class Pool:
    cdef double max_size, idle_timeout_s
    cdef object new_lock, lock, socket_module, socket_class
    cdef readonly object runtime
    cdef int pid
    cdef list links, idle, waiters
    cdef set doomed

    def __init__(self, max_size, idle_timeout_s, new_lock, socket_module):
        self.max_size, self.idle_timeout_s, self.new_lock = max_size, idle_timeout_s, new_lock
        self.socket_module, self.runtime = socket_module, THREADS
        self._reset()

    def take(self, timeout_s):
        cdef double give_up_at = INFINITY if timeout_s is None else monotonic() + <double>timeout_s
        if self.pid != getpid():
            self._reset()
        if self.socket_module.socket is not self.socket_class:
            self._follow_sockets()
        with self.lock:
            link = self.idle.pop() if self.max_size == 1 and self.idle else self._choose()
        if type(link) is Waiter:
            link = self._wait(link, give_up_at)
        try:
            link.begin(give_up_at, self.idle_timeout_s)
        except BaseException:
            self.give_back(link)
            raise
        return link

    def give_back(self, link):
        with self.lock:
            if link.wrote:
                link.wrote = False
                if self.max_size > 1:
                    link.writers.add(self.runtime.current())
            if link in self.doomed:
                self.doomed.remove(link)
                link.close()
            for waiter in self.waiters:
                if waiter.wanted is None or waiter.wanted is link:
                    self.waiters.remove(waiter)
                    waiter.given.append(link)
                    waiter.ready.release()
                    return
            self.idle.append(link)

    def close(self):
        if self.pid != getpid():
            self._reset()
        with self.lock:
            self.doomed = set(self.links) - set(self.idle)
            for link in self.idle:
                link.close()

    cdef int _reset(self) except -1:
        """A forked child must share neither its parent's sockets nor a lock that was held."""
        _inherited = self.links, self.idle  # Closing them can let another thread in: do it last.
        self.lock = self.new_lock()
        self.links, self.idle, self.waiters, self.doomed = [], [], [], set()
        self.pid = getpid()
        return 0

    cdef int _follow_sockets(self) except -1:
        """Sockets from before a monkey-patch would block every greenlet, so they are closed."""
        socket_class = self.socket_module.socket
        if (runtime := runtime_of(socket_class)) is not self.runtime:
            self.runtime = runtime
            self.close()
        self.socket_class = socket_class
        return 0

    cdef object _choose(self):
        """Return a link to use now, or else a place in the queue."""
        caller = None
        for link in self.links:
            if link.writers and caller is None:
                caller = self.runtime.current()
            if caller is not None and caller in link.writers:
                if link not in self.idle:
                    return self._queue(link)
                self.idle.remove(link)
                return link
        for link in reversed(self.idle):
            if link.writers:
                link.writers = set(filter(self.runtime.is_alive, link.writers))
            if not link.writers:
                self.idle.remove(link)
                return link
        if len(self.links) < self.max_size and len(self.idle) < MAX_RESERVED:
            self.links.append(Link())
            return self.links[-1]
        return self.idle.pop(0) if self.idle else self._queue(None)

    cdef object _queue(self, wanted):
        waiter = Waiter(wanted, [], self.runtime.new_signal())
        waiter.ready.acquire()
        self.waiters.append(waiter)
        return waiter

    cdef object _wait(self, waiter, double give_up_at):
        try:
            if give_up_at == INFINITY:
                waiter.ready.acquire()
            elif not waiter.ready.acquire(timeout=max(give_up_at - monotonic(), 0)):
                raise TimeoutError("timed out waiting for a connection to the server")
        except BaseException:
            with self.lock:
                if not waiter.given:
                    self.waiters.remove(waiter)
            if waiter.given:
                self.give_back(waiter.given[0])
            raise
        return waiter.given[0]
