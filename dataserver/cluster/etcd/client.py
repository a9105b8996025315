"""etcd's v3 API through its JSON gateway, within one cluster's part of the key space.

A name that is empty or ends in "/" stands for every name under it, and one with a `before` for
every name from it up to that. Reads are linearizable.

The gateway sends 64-bit numbers as strings, and leaves out any field that is zero or false.
"""

import asyncio
import contextlib
import json
import os
import ssl
from base64 import b64decode, b64encode
from collections.abc import AsyncGenerator, AsyncIterator, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import aiohttp

from microfuge.core.errors import StoreError
from microfuge.dataserver.cluster.etcd.url import EtcdPlace

CALL_SECONDS = 3.0
MAX_EVENT_BYTES = 256 << 20

_CANCELLED, _TOO_LATE, _NOT_FOUND, _OUT_OF_RANGE, _UNAVAILABLE, _NO_LOGIN = 1, 4, 5, 11, 14, 16
_ENTRY_NUMBERS = "create_revision", "mod_revision", "lease", "version"
_LOG_IN = "auth/authenticate"
_STALE_LOGIN = ("auth token", "revision of auth store", "user name is empty")

Json = dict[str, Any]


class EtcdError(StoreError):
    def __init__(self, message: str, code: int = _UNAVAILABLE) -> None:
        super().__init__(message)
        self.code = code

    @property
    def may_pass(self) -> bool:
        return self.code in (_UNAVAILABLE, _NO_LOGIN)


class Entry(NamedTuple):
    value: bytes
    created: int
    modified: int
    lease: int = 0
    version: int = 1
    """How many times it has been written."""


class Put(NamedTuple):
    value: bytes
    lease: int = 0


class Condition(NamedTuple):
    name: str
    result: str
    target: str
    revision: int


def created_at(name: str, revision: int) -> Condition:
    """At 0, the key is absent."""
    return Condition(name, "EQUAL", "CREATE", revision)


def exists(name: str) -> Condition:
    return Condition(name, "GREATER", "CREATE", 0)


def unchanged_since(name: str, revision: int) -> Condition:
    """A key that has been deleted passes."""
    return Condition(name, "LESS", "MOD", revision + 1)


class Etcd:
    def __init__(self, place: EtcdPlace) -> None:
        self.place = place
        self._root = f"/microfuge/{place.cluster}/"
        self._host = 0
        self._token: str | None = None
        """Empty if etcd asks for no login."""

    async def __aenter__(self) -> Self:
        connector = aiohttp.TCPConnector(ssl=self.place.tls or True)
        self._http = aiohttp.ClientSession(connector=connector, timeout=aiohttp.ClientTimeout())
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self._http.close()

    async def read(
        self, name: str, seconds: float = CALL_SECONDS, before: str | None = None
    ) -> tuple[dict[str, Entry], int]:
        """Return the entries, and the revision at which they were so."""
        reply = await self._repeatable("kv/range", self._span(name, before), seconds)
        return dict(map(self._entry, reply.get("kvs", ()))), int(reply["header"]["revision"])

    async def commit(
        self, changes: Mapping[str, Put | None], conditions: Iterable[Condition] = ()
    ) -> bool:
        """Put or delete all or none. After an error, either may have happened."""
        compare = [
            self._span(name)
            | {"result": result, "target": target, f"{target.lower()}_revision": revision}
            for name, result, target, revision in conditions
        ]
        success = [
            {"request_delete_range": self._span(name)}
            if put is None
            else {"request_put": self._span(name) | {"value": _text(put.value), "lease": put.lease}}
            for name, put in changes.items()
        ]
        with _unless(_NOT_FOUND):  # A lease has ended.
            reply = await self.call("kv/txn", {"compare": compare, "success": success})
            return bool(reply.get("succeeded"))
        return False

    async def grant(self, seconds: int) -> int:
        return int((await self._repeatable("lease/grant", {"TTL": seconds}))["ID"])

    async def renew(self, lease: int, seconds: float = CALL_SECONDS) -> bool:
        """Return whether the lease still lives."""
        reply = await self._repeatable("lease/keepalive", {"ID": lease}, seconds)
        return int(reply["result"].get("TTL", 0)) > 0

    async def revoke(self, lease: int) -> None:
        with _unless(_NOT_FOUND):
            await self.call("lease/revoke", {"ID": lease})

    async def compact(self, revision: int) -> None:
        """Drop the history before `revision`, of every key in this etcd."""
        with _unless(_OUT_OF_RANGE):
            await self.call("kv/compaction", {"revision": revision})

    async def watch(
        self, name: str, after: int, quiet_seconds: float, before: str | None = None
    ) -> AsyncGenerator[tuple[dict[str, Entry | None], int]]:
        """Yield changes, each with its revision. Ends after a silence, or if history is missing."""
        request = {"create_request": self._span(name, before) | {"start_revision": after + 1}}
        async with self._post("watch", request, CALL_SECONDS) as (response, timeout):
            timeout.reschedule(None)
            async for line in _lines(response, quiet_seconds):
                result = self._checked(json.loads(line))["result"]
                if result.get("canceled"):
                    return
                changes: dict[str, Entry | None] = {}
                for event in result.get("events", ()):
                    key, entry = self._entry(event["kv"])
                    changes[key] = None if event.get("type") == "DELETE" else entry
                if changes:
                    yield changes, entry.modified

    async def call(self, path: str, request: Json, seconds: float = CALL_SECONDS) -> Json:
        if self._token is not None:
            with _unless(_NO_LOGIN):  # Tokens expire, and a call refused for that did nothing.
                return await self._call_once(path, request, seconds)
        return await self._call_once(path, request, seconds)

    async def _call_once(self, path: str, request: Json, seconds: float) -> Json:
        async with self._post(path, request, seconds) as (response, _):
            body = await response.read()
            if response.status == 404 and response.content_type == "text/plain":
                raise EtcdError(
                    "it has no v3 JSON gateway: use etcd 3.4 or later, with"
                    " `enable-grpc-gateway: true` if it has a configuration file"
                )
            if body.startswith(b"CommonName of client"):
                raise EtcdError(
                    "with logins on, it refuses a certificate that has a common name", 0
                )
            return self._checked(json.loads(body))

    async def _log_in(self, name: str, password: str) -> str:
        try:
            login = {"name": name, "password": password}
            return str((await self._call_once(_LOG_IN, login, CALL_SECONDS)).get("token", ""))
        except EtcdError as error:
            # So that a login can be handed out before etcd begins to ask for it.
            if "authentication is not enabled" in str(error):
                return ""
            raise

    async def _repeatable(self, path: str, request: Json, seconds: float = CALL_SECONDS) -> Json:
        """Try each member once."""
        for _ in self.place.hosts[1:]:
            with _unless(_UNAVAILABLE):
                return await self.call(path, request, seconds)
        return await self.call(path, request, seconds)

    @contextlib.asynccontextmanager
    async def _post(
        self, path: str, request: Json, seconds: float
    ) -> AsyncIterator[tuple[aiohttp.ClientResponse, asyncio.Timeout]]:
        if self.place.login and self._token is None and path != _LOG_IN:
            self._token = await self._log_in(*self.place.login)
        host = self.place.hosts[number := self._host]
        url = f"{'https' if self.place.tls else 'http'}://{host}/v3/{path}"
        # A member that has lost its leader would otherwise keep a watch open, and silent.
        headers = {"Grpc-Metadata-Hasleader": "true"}
        if self._token:
            headers["Authorization"] = self._token
        try:
            async with (
                asyncio.timeout(seconds) as timeout,
                self._http.post(url, json=request, headers=headers, allow_redirects=False) as reply,
            ):
                yield reply, timeout
        except (OSError, aiohttp.ClientError, ValueError, LookupError, EtcdError) as error:
            code = error.code if isinstance(error, EtcdError) else _UNAVAILABLE
            if code == _UNAVAILABLE:
                self._host = (number + 1) % len(self.place.hosts)
            raise EtcdError(f"cannot use etcd at {host}: {_cause(error)}", code) from None

    def _checked(self, reply: object) -> Json:
        if not isinstance(reply, dict):
            raise ValueError
        if error := reply.get("error") or reply.get("message"):
            details = error if isinstance(error, dict) else reply  # A stream nests them.
            message = str(details.get("message")).removeprefix("etcdserver: ")[:200]
            if self.place.login and any(words in message for words in _STALE_LOGIN):
                self._token = None
                raise EtcdError(message, _NO_LOGIN)
            code = details.get("code") or details.get("grpc_code") or 0
            # A member that is stopping or overloaded says so in several ways.
            busy = message in ("too many requests", "context deadline exceeded", "context canceled")
            raise EtcdError(
                message, _UNAVAILABLE if busy or code in (_CANCELLED, _TOO_LATE) else code
            )
        if "header" not in reply and "result" not in reply:
            raise ValueError
        return reply

    def _span(self, name: str, before: str | None = None) -> Json:
        key = (self._root + name).encode()
        span = {"key": _text(key)}
        if before is not None:
            return span | {"range_end": _text((self._root + before).encode())}
        return span | {"range_end": _text(key[:-1] + b"0")} if key.endswith(b"/") else span

    def _entry(self, fields: Json) -> tuple[str, Entry]:
        numbers = (int(fields.get(name, 0)) for name in _ENTRY_NUMBERS)
        name = b64decode(fields["key"]).decode(errors="replace").removeprefix(self._root)
        return name, Entry(b64decode(fields.get("value", "")), *numbers)


async def _lines(response: aiohttp.ClientResponse, quiet_seconds: float) -> AsyncIterator[bytes]:
    rest = b""
    while len(rest) < MAX_EVENT_BYTES:
        try:
            async with asyncio.timeout(quiet_seconds):
                data = await response.content.readany()
        except TimeoutError:
            return
        if not data:
            raise ConnectionResetError
        *lines, rest = (rest + data).split(b"\n")
        for line in filter(None, lines):
            yield line


@contextlib.contextmanager
def _unless(code: int) -> Iterator[None]:
    try:
        yield
    except EtcdError as error:
        if error.code != code:
            raise


def _text(data: bytes) -> str:
    return b64encode(data).decode()


def _cause(error: Exception) -> str:
    if isinstance(error, EtcdError):
        return str(error)
    if isinstance(error, ssl.SSLError):
        return "TLS failed; check the certificates"
    if isinstance(error, TimeoutError):
        return "it did not answer in time"
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return "its host name does not resolve"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    if isinstance(error, ValueError | LookupError | aiohttp.ClientResponseError):
        return "it does not answer as etcd 3.4 or later does"
    return "the connection was lost"
