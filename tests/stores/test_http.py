import asyncio
import contextlib
import gzip
import ssl
import sys
import zlib
from types import SimpleNamespace
from urllib.parse import unquote_to_bytes

import pytest
from aiohttp import web

from microfuge.clients import Record, open_store
from microfuge.core.errors import OutcomeUnknown, StoreBusy, StoreError
from microfuge.core.record import MAX_VALUE_BYTES


@contextlib.asynccontextmanager
async def origin_server(tls=None):
    """Notes every request, and answers with `web.Response(**origin.reply)`."""

    async def handle(request):
        await request.read()
        origin.requests.append(request)
        return web.Response(**origin.reply)

    loop = asyncio.get_running_loop()
    protocol = web.Server(handle)
    with contextlib.closing(await loop.create_server(protocol, "127.0.0.1", 0, ssl=tls)) as server:
        origin = SimpleNamespace(requests=[], reply={}, port=server.sockets[0].getsockname()[1])
        yield origin
        await protocol.shutdown(0.1)


@pytest.fixture
async def origin():
    async with origin_server() as origin:
        yield origin


@pytest.fixture
async def store(origin):
    # By name, because aiohttp would keep no cookies for an address in any case.
    async with open_store(f"http://me:secret%2F@localhost:{origin.port}/v1/") as store:
        yield store


async def test_each_operation_is_one_plain_request(store, origin):
    origin.reply = {"headers": {"Set-Cookie": "session=1"}}
    await store.put(b"a/b?%\xff", b"v")
    await store.get(b"...")
    await store.delete(b".a")
    assert [(request.method, request.raw_path) for request in origin.requests] == [
        ("PUT", "/v1/a%2Fb%3F%25%FF"),
        ("GET", "/v1/..."),
        ("DELETE", "/v1/.a"),
    ]
    assert await origin.requests[0].read() == b"v"
    for request in origin.requests:
        assert request.headers["Authorization"] == "Basic bWU6c2VjcmV0Lw=="
        assert not {"Cookie", "X-MicroFuge-Flags", "Cache-Control"} & set(request.headers)


async def test_the_empty_key_never_reaches_the_base_url(store, origin, fails):
    with fails("empty key"):
        await store.delete(b"")
    assert not origin.requests


@pytest.mark.parametrize(
    "key", [b"/", b".", b"..", b"/a", b"a/", b"a//b", b"a/./b", b"a/..", b"a\\..\\b", b"a/..;/b"]
)
async def test_a_key_that_is_no_plain_path_is_sent_only_if_the_url_allows(
    store, origin, fails, key
):
    for call in (store.get(key), store.put(key, b"v"), store.delete(key)):
        with fails("refuses a key"):
            await call
    assert not origin.requests
    async with open_store(f"http://127.0.0.1:{origin.port}/v1?keys=any") as trusting:
        await trusting.get(key)
    assert unquote_to_bytes(origin.requests[0].raw_path) == b"/v1/" + key


async def test_a_delete_asks_webdav_to_spare_a_folder(store, origin):
    await store.delete(b"user")
    assert origin.requests[0].headers["Depth"] == "0"


@pytest.mark.parametrize(
    ("coding", "encode"), [("gzip", gzip.compress), ("Deflate", zlib.compress)]
)
async def test_an_encoded_body_is_decoded_if_whole_and_in_bounds(
    store, origin, fails, coding, encode
):
    origin.reply = {"body": encode(b"v"), "headers": {"Content-Encoding": coding}}
    assert await store.get(b"k") == Record(b"v")
    origin.reply["body"] = encode(b"secret")[:-2]
    with fails("damaged"):
        await store.get(b"k")
    origin.reply["body"] = encode(bytes(MAX_VALUE_BYTES + 1), 1)
    with fails("larger than"):
        await store.get(b"k")


async def test_an_unknown_encoding_is_never_a_value(store, origin, fails):
    origin.reply = {"body": b"v", "headers": {"Content-Encoding": "secret"}}
    with fails("Content-Encoding"):
        await store.get(b"k")


async def test_expiry_comes_from_every_cache_control_line_less_age(store, origin):
    lines = [("Cache-Control", "max-age=5"), ("Cache-Control", "s-maxage=60"), ("Age", "20")]
    origin.reply = {"headers": lines}
    assert (await store.get(b"k")).ttl == 40


@pytest.mark.parametrize(
    ("status", "on_write"),
    [(status, StoreError) for status in (301, 307, 401, 405, 429, 507)]
    + [(status, OutcomeUnknown) for status in (202, 303, 500, 502, 503, 504)],
)
async def test_an_unexpected_status_is_an_error_and_is_not_followed(
    store, origin, fails, status, on_write
):
    origin.reply = {"status": status, "body": b"secret", "headers": {"Location": "/secret"}}
    with fails(str(status)):
        await store.get(b"secret")
    with fails(str(status), on_write):
        await store.put(b"secret", b"v")
    assert len(origin.requests) == 2


@pytest.mark.parametrize("status", [429, 503])
@pytest.mark.parametrize(
    ("header", "wait_s"),
    [("7", 7), ("Sun, 06 Nov 1994 08:50:07 GMT", 30), ("Sun Nov  6 08:00:00 1994", 0), ("?", None)],
)
async def test_a_busy_store_says_how_long_to_wait(store, origin, status, header, wait_s):
    headers = {"Retry-After": header, "Date": "Sun, 06 Nov 1994 08:49:37 GMT"}
    origin.reply = {"status": status, "headers": headers}
    with pytest.raises(StoreBusy) as caught:
        await store.get(b"k")
    assert caught.value.retry_after == wait_s
    with pytest.raises(StoreBusy if status == 429 else OutcomeUnknown):
        await store.put(b"k", b"v")


async def test_404_does_not_acknowledge_a_put(store, origin, fails):
    origin.reply = {"status": 404}
    with fails("404"):
        await store.put(b"k", b"v")
    with fails("404"):
        await store.swap(b"k", None, Record(b"v"))


@pytest.mark.parametrize(("etag", "condition"), [('"a"', '"a"'), ('W/"a"', None), ("a", None)])
async def test_only_a_strong_etag_makes_a_swap_conditional(store, origin, etag, condition):
    origin.reply = {"headers": {"ETag": etag}}
    assert await store.swap(b"k", await store.get(b"k"), Record(b"v"))
    [_, put] = origin.requests
    assert put.headers.get("If-Match") == condition


async def test_a_body_without_a_length_is_read_only_up_to_the_limit(store, origin, fails):
    async def chunks():
        for _ in range(40):
            yield bytes(MAX_VALUE_BYTES // 32)

    origin.reply = {"body": chunks()}
    with fails("larger than"):
        await store.get(b"secret")


@pytest.mark.parametrize(
    "reply", [b"secret\r\n\r\n", b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\nsecret"]
)
async def test_a_broken_reply_is_never_a_value(fails, reply):
    async def answer(reader, writer):
        if await reader.read(4096):
            writer.write(reply)
        writer.close()

    with contextlib.closing(await asyncio.start_server(answer, "127.0.0.1", 0)) as server:
        async with open_store(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}") as store:
            with fails("HTTP store"):
                await store.get(b"secret")


async def test_https_needs_a_trusted_certificate(certificate, fails, monkeypatch):
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(*certificate)
    async with origin_server(tls) as origin:
        url = f"https://127.0.0.1:{origin.port}"
        with fails("certificate is not trusted"):
            await open_store(url).open()
        # aiohttp reads the trusted certificates once, as it is imported.
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate[0]))
        program = (
            "import asyncio, microfuge.clients\n"
            "async def main():\n"
            f"    async with microfuge.clients.open_store({url!r}) as store:\n"
            "        await store.put(b'k', b'v')\n"
            "asyncio.run(main())"
        )
        client = await asyncio.create_subprocess_exec(sys.executable, "-c", program)
        assert await client.wait() == 0
        assert len(origin.requests) == 1
