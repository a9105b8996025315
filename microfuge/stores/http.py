"""`http(s)://BASE`: GET, PUT and DELETE on `BASE/<key>`, one request an operation."""

import asyncio
import base64
import io
import time
from dataclasses import dataclass
from urllib.parse import unquote_to_bytes

import aiohttp
from yarl import URL

from microfuge.core.errors import OutcomeUnknown, SettingsError, StoreBusy, StoreError
from microfuge.core.net.failures import describe
from microfuge.core.record import MAX_VALUE_BYTES, Record
from microfuge.core.units import Address
from microfuge.stores import http_format, limits, urls
from microfuge.stores.base import Store

_FOUND = (200, 203, 204)
_APPLIED = (200, 201, 204)
_ABSENT = (404, 410)
_CHANGED = 412
_TOO_MANY_REQUESTS = 429
_UNAVAILABLE = 503
# Any other status, such as 202 or a proxy's 502, leaves open whether a write took effect.
_NOT_APPLIED = frozenset((301, 307, 308, *range(400, 500), 501, 507))


@dataclass(frozen=True, slots=True, eq=False)
class _Fetched(Record):
    """A record that carries its strong ETag to `swap`, and otherwise passes for a plain one."""

    etag: str | None = None

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Record):
            return NotImplemented
        return (self.value, self.flags, self.ttl) == (other.value, other.flags, other.ttl)

    __hash__ = Record.__hash__


class HTTPStore(Store):
    def __init__(self, url: str) -> None:
        parts = urls.split(url)
        if parts.query not in ("", "keys=any"):
            raise SettingsError("an HTTP store URL takes no query but ?keys=any")
        self._any_keys = bool(parts.query)
        credentials, _, host = parts.netloc.rpartition("@")
        try:
            self._base = URL(f"{parts.scheme}://{host}{parts.path}")
        except ValueError:
            raise SettingsError("the store URL has a bad host or port") from None
        self._node = str(Address(self._base.raw_host or "", self._base.port or 0))
        self._prefix = str(self._base).rstrip("/") + "/"
        self._headers = {"Accept-Encoding": "identity"}
        if credentials:
            pair = unquote_to_bytes(f"{parts.username}:{parts.password or ''}")
            self._headers["Authorization"] = f"Basic {base64.b64encode(pair).decode()}"
        self._session: aiohttp.ClientSession | None = None

    async def open(self) -> None:
        # No request is sure to be harmless and meaningful on every server, so only connect.
        host, port, tls = self._base.raw_host, self._base.port, self._base.scheme == "https"
        try:
            async with asyncio.timeout(limits.OPEN_TIMEOUT_SECONDS):
                _, writer = await asyncio.open_connection(host, port, ssl=tls or None)
        except OSError as error:
            cause = describe(error)
            raise StoreError(f"cannot use the HTTP store at {host}:{port}: {cause}") from None
        writer.transport.abort()
        self._session = aiohttp.ClientSession(
            # The scheduler limits the calls. A queue in here would pass for a slow store.
            connector=aiohttp.TCPConnector(limit=0),
            headers=self._headers,
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            timeout=aiohttp.ClientTimeout(total=limits.BACKSTOP_SECONDS),
        )

    async def close(self) -> None:
        if self._session:
            await self._session.close()

    def node(self, key: bytes) -> str:
        return self._node

    async def get(self, key: bytes) -> _Fetched | None:
        response, body = await self._request("GET", key, {})
        if response.status in _ABSENT:
            return None
        if response.status not in _FOUND:
            raise StoreError(f"the HTTP store answered {response.status}")

        def header(name: str) -> str | None:
            return ",".join(response.headers.getall(name)) if name in response.headers else None

        if body and (coding := header("Content-Encoding")):
            body = await asyncio.to_thread(http_format.decode, body, coding)
        flags = http_format.parse_flags(header(http_format.FLAGS) or "")
        ttl = http_format.parse_ttl(header, time.time())
        return _Fetched(body, flags, ttl, http_format.strong_etag(header("ETag") or ""))

    async def put(
        self, key: bytes, value: bytes, *, flags: int = 0, ttl: float | None = None
    ) -> None:
        await self._write(key, limits.to_put(value, flags, ttl), {}, declined=())

    async def delete(self, key: bytes) -> bool:
        return await self._write(key, None, {}, declined=_ABSENT)

    async def swap(
        self, key: bytes, old: Record | None, new: Record | None, *, keep_ttl: bool = False
    ) -> bool:
        new = limits.to_swap(new)
        if old is None:
            if new is None:
                return await self.get(key) is None
            return await self._write(key, new, {"If-None-Match": "*"}, declined=(_CHANGED,))
        if not isinstance(old, _Fetched):  # The caller made its own copy, which lost the ETag.
            current = await self.get(key)
            if current is None or (current.value, current.flags) != (old.value, old.flags):
                return False
            old = current
        headers = {"If-Match": old.etag} if old.etag else {}
        if keep_ttl and new:
            headers[http_format.KEEP_TTL] = "1"
        return await self._write(key, new, headers, declined=(_CHANGED, *_ABSENT))

    async def _write(
        self, key: bytes, new: Record | None, headers: dict[str, str], declined: tuple[int, ...]
    ) -> bool:
        if new is None:
            # The key `user` is a folder once `user/1` is set. WebDAV deletes none at this depth.
            response, _ = await self._request("DELETE", key, headers | {"Depth": "0"})
        else:
            headers = headers | http_format.put_headers(new)
            response, _ = await self._request("PUT", key, headers, new.value)
        if response.status in _APPLIED:
            return True
        if response.status in declined:
            return False
        failure = StoreError if response.status in _NOT_APPLIED else OutcomeUnknown
        raise failure(f"the HTTP store answered {response.status}")

    async def _request(
        self, method: str, key: bytes, headers: dict[str, str], body: bytes | None = None
    ) -> tuple[aiohttp.ClientResponse, bytes]:
        if self._session is None or self._session.closed:
            raise StoreError("the store is closed")
        if not self._any_keys:
            http_format.check_is_plain_path(key)
        url = URL(self._prefix + http_format.path_segment(key), encoded=True)
        write = method != "GET"
        failure = OutcomeUnknown if write else StoreError
        try:
            async with self._session.request(
                method,
                url,
                headers=headers,
                data=None if body is None else io.BytesIO(body),  # Sent in pieces.
                allow_redirects=False,
                middlewares=(_send_once,) if write else (),
            ) as response:
                _raise_if_busy(response, write)
                return response, await _read_body(response, failure)
        except aiohttp.ClientConnectorError as error:
            cause = describe(error.__cause__ or error)
            raise StoreError(f"cannot reach the HTTP store: {cause}") from None
        except aiohttp.ClientResponseError:
            raise failure("the HTTP store sent a malformed reply") from None
        except (aiohttp.ClientError, OSError) as error:
            raise failure(f"the HTTP store failed: {describe(error)}") from None


async def _send_once(
    request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    """Hide the errors on which aiohttp sends a PUT or DELETE a second time."""
    try:
        return await send(request)
    except aiohttp.ClientConnectorError:
        raise
    except (aiohttp.ClientConnectionError, OSError) as error:
        raise OutcomeUnknown(f"the HTTP store failed: {describe(error)}") from None


def _raise_if_busy(response: aiohttp.ClientResponse, write: bool) -> None:
    # A proxy such as Envoy also answers 503 when it loses its upstream halfway through a write.
    if response.status == _TOO_MANY_REQUESTS or (response.status == _UNAVAILABLE and not write):
        headers = response.headers
        wait_s = http_format.parse_retry_after(
            headers.get("Retry-After", ""), headers.get("Date", ""), time.time()
        )
        raise StoreBusy(f"the HTTP store answered {response.status}", wait_s)


async def _read_body(response: aiohttp.ClientResponse, failure: type[StoreError]) -> bytes:
    chunks, size_bytes = [], 0
    async for chunk in response.content.iter_any():
        chunks.append(chunk)
        size_bytes += len(chunk)
        if max(size_bytes, response.content_length or 0) > MAX_VALUE_BYTES:
            raise failure(f"the HTTP store's reply is larger than {MAX_VALUE_BYTES} bytes")
    return b"".join(chunks)
