import socket
import subprocess
import sys

import pytest

from microfuge.clients import open_store
from microfuge.core.errors import SettingsError
from microfuge.stores import redact


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("", "no known scheme.*leveldb:, redis://"),
        ("me:secret@host", "no known scheme"),
        ("mysql://me:secret@host", "unknown scheme 'mysql'.*python:"),
        ("redis://:secret@", "no host"),
        ("redis://host:secret", "bad host or port"),
        ("redis://:secret@host:70000", "bad host or port"),
        ("http://:secret@[::1", "bad host or port"),
        ("http://a..b", "bad host or port"),
        ("http://me:1/secret@host", "percent-encode"),
        ("redis://:a#secret@host", "percent-encode"),
        ("redis://:secret@host/one", "database number"),
        ("redis://host?password=secret", "no options"),
        ("rediss://host?ssl_ca_certs=missing.pem", "cannot read.*ssl_ca_certs"),
        ("redis://a,b", "one host"),
        ("redis://a?read_replicas=true", "is a list"),
        ("redis://a?read_replicas=a:6379", "lists the primary"),
        ("redis://a?read_replicas=b&read_replicas=c", "twice"),
        ("redis://a?read_replicas=b:secret", "bad host or port"),
        ("redis://a?read_replicas=:secret%40b", "bad host or port"),
        ("redis+cluster://:secret@a,", "no host"),
        ("redis+cluster://a:1,b:secret", "bad host or port"),
        ("redis+cluster://me:1,2/secret@a", "percent-encode"),
        ("redis+cluster://a,b/1", "only database 0"),
        ("redis+cluster://a?read_replicas=b", "true or false"),
        ("redis+cluster://a?ssl_ca_certs=ca.pem", "no options"),
        pytest.param("redis+cluster://" + "a," * 64 + "a", "more than 64", id="65 hosts"),
        ("redis+sentinel://:secret@a,b", "names the primary"),
        ("redis+sentinel://a/shop/one", "database number"),
        ("redis+sentinel://a/shop?password=secret", "no options but.*sentinel_password"),
        ("redis+sentinel://a/shop?read_replicas=b&sentinel_password=secret", "true or false"),
        ("redis+unix://:secret@redis.sock", "full path"),
        ("redis+unix://:a/secret@/redis.sock", "full path"),
        ("redis+unix:///redis.sock?db=secret", "database number"),
        ("redis+unix:///redis%00.sock", "control character"),
        ("http://host?token=secret", "no query"),
        ("redis://host\n", "control character"),
        ("memcached://:secret@host/0", "no path"),
        ("memcached://secret%0A@host", "control character"),
        ("leveldb:", "leveldb:PATH"),
        ("leveldb://data", "leveldb:PATH"),
        ("python:module", "python:module:factory"),
        ("python:../module:create", "python:module:factory"),
    ],
)
def test_a_bad_url_is_one_line_without_its_password(fails, url, message):
    with fails(message, SettingsError):
        open_store(url)
    assert "secret" not in redact(url)


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("leveldb:my@data", "leveldb:my@data"),
        ("redis://[::1]:6379/0", "redis://[::1]:6379/0"),
        ("redis://me:se/cr@et@host:1/0", "redis://***@host:1/0"),
        ("redis+cluster://:a,b@c:1,[::1]:2,d", "redis+cluster://***@c:1,[::1]:2,d"),
        ("redis+unix://:secret@/run/redis.sock", "redis+unix://***@/run/redis.sock"),
        ("https://token@host/v1?key=secret", "https://***@host/v1?***"),
        ("https://host?key=sec@ret", "***"),
    ],
)
def test_redact_keeps_only_the_place(url, shown):
    assert redact(url) == shown


@pytest.mark.parametrize(
    ("url", "node"),
    [
        ("redis://me:secret@Host/3", "host:6379"),
        ("rediss://[::1]:7000", "[::1]:7000"),
        ("http://me:secret@Host/base", "host:80"),
        ("https://[::1]", "[::1]:443"),
    ],
)
def test_a_server_is_named_by_its_host_and_port(url, node):
    assert open_store(url).node(b"k") == node


def test_a_folder_has_one_name_however_it_is_reached(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link").symlink_to("data")
    names = {open_store(f"leveldb:{path}").node(b"k") for path in ("data", tmp_path / "link")}
    assert names == {f"{socket.gethostname()}:{tmp_path.resolve()}/data"}


def test_importing_the_clients_loads_no_driver():
    program = "import sys, microfuge.clients; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"redis", "aiohttp", "plyvel"} & set(loaded)
