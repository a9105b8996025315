"""The methods for the application's own loaders, which all the sync clients have."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

from pymemcache.serde import LegacyWrappingSerde

from microfuge.clients import leases
from microfuge.clients.admission import Admission, Terms, terms_of, ticket_terms
from microfuge.clients.cached import NONE, Cached, KeyTemplate, P, pickled, unpickled
from microfuge.clients.sync.channel import SyncChannel, run
from microfuge.core.deadlines import Deadline, Defaults, Duration
from microfuge.core.net.memcached.replies import Reply
from microfuge.core.staleness import note_stale

Key = str | bytes
_R = TypeVar("_R")


class LoaderMethods:
    """Its subclass says which server a key is on."""

    _defaults: Defaults
    delete: Callable[..., Any]

    def cached(
        self,
        key: str,
        expire: int = 0,
        *,
        store: str | None = None,
        stale: Duration | None = None,
        lease: int = leases.DEFAULT_LEASE_S,
        deadline: Duration | None = None,
        best_effort: bool | None = None,
    ) -> Callable[[Callable[P, _R]], Cached[P, _R, bool]]:
        """Make a function the loader of `key`, which is a template such as `"product:{id}"`.

        Results are pickled, unless the client has a serde.
        """
        terms = terms_of(lease, store, stale)
        leases.check_expiry(expire)
        self._defaults.resolve(deadline)  # only to check it

        def decorate(function: Callable[P, _R]) -> Cached[P, _R, bool]:
            if inspect.iscoroutinefunction(function):
                raise TypeError("an async function needs the async client's cached")
            template = KeyTemplate(key, function)

            @wraps(function)
            def call(*args: P.args, **kwargs: P.kwargs) -> Any:
                name, due = (
                    template.key(args, kwargs),
                    self._defaults.resolve(deadline, best_effort),
                )
                return self._admit(
                    name, lambda: function(*args, **kwargs), expire, terms, due, typed=True
                )

            def invalidate(*args: Any, **kwargs: Any) -> bool:
                return bool(self.delete(template.key(args, kwargs), noreply=False))

            call.__dict__["invalidate"] = invalidate
            return cast(Cached[P, _R, bool], call)

        return decorate

    @contextmanager
    def ticket(
        self,
        store: str,
        class_name: str,
        *,
        lease: int = leases.DEFAULT_LEASE_S,
        deadline: Duration | None = None,
        best_effort: bool | None = None,
    ) -> Iterator[None]:
        """Run the block once the store has room for it, or raise `Rejected`. Nothing is cached."""
        key, terms = ticket_terms(lease, store, class_name)
        due, succeeded = self._defaults.resolve(deadline, best_effort), False
        with self._channel(key, store) as channel:
            admission = Admission(channel, key, terms, due)
            try:
                run(admission.take_ticket())
                yield
                succeeded = True
            finally:
                admission.return_ticket(succeeded=succeeded)

    def _channel(self, key: Key, store: str | None) -> SyncChannel:
        raise NotImplementedError

    def _admit(
        self,
        key: Key,
        loader: Callable[[], Any],
        expire: int,
        terms: Terms,
        due: Deadline,
        typed: bool = False,
    ) -> Any:
        """With `typed`, any value comes back as it was, whatever the client's serde."""
        with self._channel(key, terms.store) as channel:
            client = channel.client
            client._check_expiry(expire)
            name, pickles = client.check_key(key), typed and _stores_only_bytes(client.serde)

            async def load() -> leases.Loaded:
                value = loader()
                if typed and value is None:
                    return leases.Loaded(value, *NONE)
                encoded = pickled(value) if pickles else client._encode(name, value, None)
                return leases.Loaded(value, *encoded)

            admission = Admission(channel, name, terms, due)
            found = run(admission.get(load, expire))
        if not isinstance(found, Reply):
            return found.value
        if admission.gave_stale:
            note_stale(key)
        if typed and (found.value, found.flags) == NONE:
            return None
        if pickles:
            return unpickled(found.value, found.flags)
        return client.serde.deserialize(key, found.value, found.flags)


def _stores_only_bytes(serde: Any) -> bool:
    return isinstance(serde, LegacyWrappingSerde) and serde.serialize == serde._default_serialize
