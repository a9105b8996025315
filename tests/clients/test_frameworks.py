import asyncio
import warnings
from concurrent.futures import ThreadPoolExecutor

import django
import pytest
from aiohttp import ClientPayloadError, web
from aiohttp.test_utils import TestClient, TestServer
from django.conf import settings
from django.core.cache import caches
from django.core.signals import request_finished

from microfuge import Rejected, deadline
from microfuge.clients import sync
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
        CACHES={name: {"BACKEND": name, "LOCATION": location} for name in (OURS, THEIRS)}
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


@pytest.mark.parametrize(
    ("path", "header", "status", "text"),
    [
        ("/", None, 200, "0.5"),
        ("/", "20", 200, "0.02"),
        ("/", "9000", 200, "0.5"),
        ("/", "-1", 400, "X-Budget-Ms must be a number of milliseconds"),
        ("/?busy", None, 503, "rejected: overload"),
    ],
)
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
