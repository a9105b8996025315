"""The admin port's routes. Only `/reload` changes anything, and it needs the admin token."""

import asyncio
import hmac
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from functools import partial
from importlib.resources import files
from typing import Self

from aiohttp import web

from microfuge.admin.control import Control
from microfuge.admin.exposition import as_json, as_text
from microfuge.core.metrics import Sample
from microfuge.core.net.listening import ListeningSockets
from microfuge.core.settings.schema import ServerSettings
from microfuge.core.units import Address

MAX_CONNECTIONS = 64
MAX_SCRAPES = 8
MAX_BODY_BYTES = 1024

_PAGE_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/figures.js": ("figures.js", "text/javascript"),
    "/classes.js": ("classes.js", "text/javascript"),
    "/dom.js": ("dom.js", "text/javascript"),
    "/views.js": ("views.js", "text/javascript"),
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}
_TEXT = "text/plain; version=0.0.4; charset=utf-8"

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]
Writer = Callable[[Iterable[Sample]], AsyncIterator[bytes]]


class _WithoutRequests(logging.Filter):
    """aiohttp quotes a malformed request in its traceback, and that could hold a token."""

    def filter(self, record: logging.LogRecord) -> bool:
        if record.exc_info and record.exc_info[0]:
            record.msg = f"an admin request failed: {record.exc_info[0].__name__}"
            record.args = record.exc_info = None
        return True


log = logging.getLogger(__name__)
log.addFilter(_WithoutRequests())


class AdminServer:
    def __init__(self, control: Control) -> None:
        """Reads its files at once, so that privileges can be dropped before listening."""
        self.addresses: list[Address | str] = []
        self._control = control
        self._listeners = ListeningSockets(ServerSettings(max_connections=MAX_CONNECTIONS))
        self._scrapes = 0
        app = web.Application(client_max_size=MAX_BODY_BYTES)
        app.router.add_get("/healthz", self._health)
        app.router.add_get("/readyz", self._readiness)
        app.router.add_get("/metrics", self._metrics(as_text, _TEXT))
        app.router.add_get("/metrics.json", self._metrics(as_json, "application/json"))
        app.router.add_post("/reload", self._reload)
        for route, (name, content_type) in _PAGE_FILES.items():
            app.router.add_get(route, _file(name, content_type))
        self._runner = web.AppRunner(app, access_log=None, logger=log, shutdown_timeout=1)

    async def __aenter__(self) -> Self:
        await self._runner.setup()
        assert self._runner.server is not None
        connect = partial(_connect, self._runner.server)
        endpoints = self._control.settings.admin.listen
        self.addresses = await self._listeners.add_all((each, connect) for each in endpoints)
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        self._listeners.close()
        await self._runner.cleanup()

    async def _health(self, request: web.Request) -> web.Response:
        return _line(200, "ok")

    async def _readiness(self, request: web.Request) -> web.Response:
        return _line(200, "ready") if self._control.ready else _line(503, "starting or stopping")

    def _metrics(self, write: Writer, content_type: str) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            if self._scrapes >= MAX_SCRAPES:
                return _line(429, f"{MAX_SCRAPES} scrapes are under way already")
            self._scrapes += 1
            try:
                body = b"".join([part async for part in write(self._control.samples())])
            finally:
                self._scrapes -= 1
            return web.Response(body=body, headers=_HEADERS | {"Content-Type": content_type})

        return handle

    async def _reload(self, request: web.Request) -> web.Response:
        secret = self._control.settings.admin.secret
        if secret is None:
            return _line(403, "set admin.token to allow this")
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        shown = token.strip().encode(errors="surrogateescape")
        if scheme.lower() != "bearer" or not hmac.compare_digest(secret, shown):
            response = _line(401, "send the admin token as: Authorization: Bearer TOKEN")
            response.headers["WWW-Authenticate"] = "Bearer"
            return response
        if cause := await asyncio.shield(self._control.reload()):
            return _line(422, f"nothing was reloaded: {cause}")
        return _line(200, "reloaded")


def _connect(server: web.Server) -> asyncio.Protocol:
    """Past the limit the oldest connection goes, so that idle ones cannot lock out a probe."""
    transports = [each.transport for each in server.connections if each.transport]
    for transport in transports[: 1 - MAX_CONNECTIONS]:
        transport.abort()
    handler: asyncio.Protocol = server()
    return handler


def _line(status: int, text: str) -> web.Response:
    return web.Response(status=status, text=text + "\n", headers=_HEADERS)


def _file(name: str, content_type: str) -> Handler:
    text = (files("microfuge.admin") / "page" / name).read_text(encoding="utf-8")

    async def handle(request: web.Request) -> web.Response:
        return web.Response(text=text, content_type=content_type, headers=_HEADERS)

    return handle
