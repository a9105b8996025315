"""The HTTP store on real nginx, which keeps each key in a file by WebDAV."""

import asyncio
import contextlib
import os
import random
import shutil

import pytest

from microfuge.clients import Record, open_store
from microfuge.core.errors import StoreBusy, StoreError
from tests.support.processes import free_port, running, wait_until

LIMIT = 4
CONFIG = """
daemon off; master_process off; pid nginx.pid; events {}
http {
    access_log access.log;
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
    uwsgi_temp_path temp; scgi_temp_path temp;
    limit_conn_zone $server_port zone=all:32k;
    server {
        listen 127.0.0.1:%d;
        root files;
        dav_methods PUT DELETE;
        create_full_put_path on;
        location /limited/ { limit_conn all %d; limit_rate 200k; }
    }
}
"""
PIECES = [
    b"/",
    b"/",
    b".",
    b"..",
    b"a",
    b"b",
    b"a:",
    b"b:",
    b"%2F",
    b"%2e",
    b"\\",
    b";",
    b"?",
    b"#",
]
PIECES += [b" ", b"\0", b"\xff", b"\n", b"/../", b"keys"]


@pytest.fixture
def url(tmp_path):
    port = free_port()
    (tmp_path / "nginx.conf").write_text(CONFIG % (port, LIMIT))
    program = shutil.which("nginx") or "/usr/sbin/nginx"
    with running([program, "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr"], port):
        yield f"http://127.0.0.1:{port}"


def files(folder):
    return {
        os.fsencode(path.relative_to(folder)): path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file()
    }


@pytest.mark.parametrize("prefixes", [[b""], [b"a:", b"b:"], [b"a/", b"b/"]])
async def test_no_key_reaches_any_file_but_its_own(url, tmp_path, prefixes):
    rng, model = random.Random(1), {}
    keys = [b"/", b".", b"user", b"user/", b"user/1", b"user//1", b"mine", b"/../b:mine"]
    keys += [b"../b/mine", b"../outside"]
    keys += [b"".join(rng.choices(PIECES, k=rng.randint(1, 4))) for _ in range(120)]
    async with open_store(f"{url}/keys") as store:
        tenants = {prefix: await store.for_tenant("any", prefix) for prefix in prefixes}
        for turn in range(1200):
            prefix, key, value = rng.choice(prefixes), rng.choice(keys), b"%d" % turn
            tenant, name = tenants[prefix], b"keys/" + prefix + key
            with contextlib.suppress(StoreError):
                match rng.choice(["put", "put", "get", "delete"]):
                    case "put":
                        await tenant.put(key, value)
                        model[name] = value
                    case "get":
                        record = await tenant.get(key)
                        assert (record and record.value) == model.get(name), name
                    case "delete":
                        assert await tenant.delete(key) == bool(model.pop(name, None)), name
    assert files(tmp_path / "files") == model
    assert len(model) > 30
    assert any(name.count(b"/") > 1 + prefixes[0].count(b"/") for name in model)


async def test_every_refusal_is_reported_and_none_comes_within_the_limit(url, tmp_path):
    value = bytes(250_000)  # nginx sends a second's worth at once, and is slow with the rest

    async def read(count):
        calls = (store.get(b"k") for _ in range(count))
        return await asyncio.gather(*calls, return_exceptions=True)

    def logged():
        return (tmp_path / "access.log").read_text().count('" 503 ')

    async with open_store(f"{url}/limited") as store:
        await store.put(b"k", value)
        refused = [each for each in await read(5 * LIMIT) if each != Record(value)]
        assert {type(each) for each in refused} == {StoreBusy}
        wait_until(lambda: logged() == len(refused))
        # The connections that the burst left open take nobody's place.
        assert await read(LIMIT) == [Record(value)] * LIMIT
