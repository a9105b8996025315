import asyncio
import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import django
import pytest
from aiohttp import ClientPayloadError, web
from aiohttp.test_utils import TestClient, TestServer
from django import urls
from django.conf import settings
from django.core.cache import caches
from django.core.signals import request_finished
from django.http import HttpResponse
from django.test import AsyncClient, Client

from microfuge import Rejected, deadline
from microfuge.clients import asgi, sync
from microfuge.clients.aiohttp import deadline_middleware
from microfuge.core.deadlines import Defaults
from tests.support.relay import Relay
from tests.support.servers import gateway_server

OURS = "microfuge.clients.django.MicroFugeCache"
THEIRS = "django.core.cache.backends.memcached.PyMemcacheCache"


@pytest.fixture(scope="module")
def backends(stock):
    location = f"127.0.0.1:{stock.port}"
    settings.configure(
        CACHES={name: {"BACKEND": name, "LOCATION": location} for name in (OURS, THEIRS)},
        MIDDLEWARE=["microfuge.clients.django.DeadlineMiddleware"],
        MICROFUGE_BUDGET=0.5,
        MICROFUGE_BUDGET_HEADER="X-Budget-Ms",
        ROOT_URLCONF=__name__,
        ALLOWED_HOSTS=["testserver"],
    )
    django.setup()
    return caches


@pytest.mark.parametrize(("name", "other"), [(OURS, THEIRS), (THEIRS, OURS)])
def test_django_gets_the_same_from_either_backend(backends, name, other, key):
    cache, key = backends[name], key.decode()
    assert (cache.get(key, 7), cache.add(key, {"é": None}), cache.add(key, 1)) == (7, True, False)
    assert backends[other].get(key) == {"é": None}
    assert cache.set_many({key: 1, key + "é": b""}) == []
    assert (cache.incr(key, 5), cache.decr(key), cache.touch(key)) == (6, 5, True)
    assert cache.get_many([key, key + "é", "absent"]) == {key: 5, key + "é": b""}
    assert (cache.delete(key), cache.get_or_set(key, "made")) == (True, "made")
    cache.set(key, 1, timeout=0)
    with pytest.raises(ValueError, match="not found"):
        cache.incr(key)


def test_django_requests_on_new_threads_reuse_one_connection(backends, stock):
    def request():
        backends[OURS].get("k")
        request_finished.send(None)

    watcher = sync.Client(stock.address)
    before = watcher.stats()[b"total_connections"]
    for _ in range(100):
        with ThreadPoolExecutor(1) as thread:
            thread.submit(request).result()
    assert watcher.stats()[b"total_connections"] - before <= 1


async def test_djangos_async_calls_carry_the_options_and_the_block(backends, stock):
    async with Relay(stock.port) as relay:
        options = {"OPTIONS": {"best_effort": True}}
        cache = type(backends[OURS])(f"127.0.0.1:{relay.port}", options)
        with deadline(0):
            await cache.aget("k")
        assert b" Pb0 " in relay.sent


async def test_djangos_clear_warns_only_where_values_outlive_it(backends, cache):
    def cleared(address):
        backend = type(backends[OURS])("{}:{}".format(*address), {})
        backend.set("k", "v")
        with warnings.catch_warnings(record=True, action="always") as caught:
            backend.clear()
        return backend.get("k"), [each for each in caught if "store still" in str(each.message)]

    assert await asyncio.to_thread(cleared, cache.address) == (None, [])
    async with gateway_server() as gateway:
        value, [warning] = await asyncio.to_thread(cleared, gateway.address)
    assert (value, warning.filename) == ("v", __file__)


async def test_djangos_get_or_set_is_admitted_once_a_store_is_named(backends, our_cache, key):
    location, key = f"127.0.0.1:{our_cache.port}", key.decode()
    cache = type(backends[OURS])(location, {"OPTIONS": {"store": "db"}})
    watcher = sync.Client(our_cache.address)

    def tickets():
        return {"held": watcher.stats()[b"tickets_granted"]}

    async def nothing():
        return None

    with deadline(0):
        with pytest.raises(Rejected):
            cache.get_or_set(key, tickets)
        with pytest.raises(Rejected):
            await cache.aget_or_set(key, tickets)
        assert cache.get_or_set(key + "given", 5) == 5
    assert cache.get_or_set(key, tickets) == cache.get(key) == {"held": 1}
    assert await cache.aget_or_set(key, tickets, version=2) == {"held": 1}
    assert await cache.aget_or_set(key + "none", nothing) is None
    assert cache.get(key + "none", "absent") is None
    assert (cache.get_or_set(key + "0", tickets, 0), cache.get(key + "0")) == ({"held": 1}, None)


def budget_view(request):
    if "busy" in request.GET:
        raise Rejected("overload")
    return HttpResponse(str(Defaults().resolve().budget))


urlpatterns = [urls.path("", budget_view)]

budgets = pytest.mark.parametrize(
    ("path", "header", "status", "text"),
    [
        ("/", None, 200, "0.5"),
        ("/", "20", 200, "0.02"),
        ("/", "9000", 200, "0.5"),
        ("/", "-1", 400, "X-Budget-Ms must be a number of milliseconds"),
        ("/?busy", None, 503, "rejected: overload"),
    ],
)


@budgets
async def test_djangos_middleware_sets_the_budget(backends, path, header, status, text):
    headers = {"X-Budget-Ms": header} if header else {}
    for response in (
        Client().get(path, headers=headers),
        await AsyncClient().get(path, headers=headers),
    ):
        assert response.status_code == status
        assert status == 400 or response.content.decode() == text


@budgets
async def test_the_asgi_middleware_sets_the_budget(path, header, status, text):
    async def app(scope, receive, send):
        if "busy" in path:
            raise Rejected("overload")
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.body", "body": b"%g" % Defaults().resolve().budget})

    scope = {"type": "http", "headers": [(b"x-budget-ms", header.encode())] if header else []}
    sent = asyncio.Queue()
    await asgi.DeadlineMiddleware(app, 0.5, header="X-Budget-Ms")(scope, None, sent.put)
    assert (sent.get_nowait()["status"], sent.get_nowait()["body"].decode()) == (status, text)


async def test_the_asgi_middleware_leaves_begun_replies_and_websockets_alone():
    async def app(scope, receive, send):
        await send(Defaults().resolve().budget)
        raise Rejected("overload")

    for kind, budget in (("http", 0.5), ("websocket", math.inf)):
        sent = asyncio.Queue()
        with pytest.raises(Rejected):
            await asgi.DeadlineMiddleware(app, 0.5)({"type": kind, "headers": []}, None, sent.put)
        assert (sent.get_nowait(), sent.empty()) == (budget, True)


@budgets
async def test_the_middleware_sets_the_budget(path, header, status, text):
    async def handler(request):
        if "busy" in request.query:
            raise Rejected("overload")
        return web.Response(text=str(Defaults().resolve().budget))

    app = web.Application(middlewares=[deadline_middleware(0.5, header="X-Budget-Ms")])
    app.router.add_get("/", handler)
    async with TestClient(TestServer(app)) as browser:
        response = await browser.get(path, headers={"X-Budget-Ms": header} if header else {})
        assert (response.status, await response.text()) == (status, text)


async def test_a_rejection_in_a_streamed_reply_cuts_it_short():
    async def handler(request):
        response = web.StreamResponse(headers={"Content-Length": "20"})
        await response.prepare(request)
        await response.write(b"the start")
        raise Rejected("overload")

    app = web.Application(middlewares=[deadline_middleware(0.5)])
    app.router.add_get("/", handler)
    async with TestClient(TestServer(app)) as browser:
        response = await browser.get("/")
        with pytest.raises(ClientPayloadError):
            await response.read()
