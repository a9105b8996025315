"""Unmodified clients in C and Perl, against the real commands."""

import contextlib
import subprocess
from pathlib import Path

import pylibmc
import pytest

from tests.support.processes import microfuge, redis_server

BOTH_PROTOCOLS = pytest.mark.parametrize("binary", [False, True], ids=["text", "binary"])


@pytest.fixture(scope="module", params=["cache", "serve"])
def role(request):
    return request.param


@pytest.fixture(scope="module")
def running(role, tmp_path_factory):
    with microfuge(role, cwd=tmp_path_factory.mktemp(role)) as server:
        yield server


@contextlib.contextmanager
def pylibmc_client(server, **options):
    behaviors = {"cas": True, "tcp_nodelay": True}
    client = pylibmc.Client([f"127.0.0.1:{server.port}"], behaviors=behaviors, **options)
    try:
        yield client
    finally:
        client.disconnect_all()


@pytest.mark.parametrize("protocol", ["-a", "-b"])
def test_memccapable(protocol):
    with microfuge("cache") as server:
        command = ["memccapable", protocol, "-t", "30", "-h", "127.0.0.1", "-p", str(server.port)]
        result = subprocess.run(command, capture_output=True, text=True)
    assert "All tests passed" in result.stdout, result.stdout + result.stderr


@BOTH_PROTOCOLS
def test_pylibmc(running, binary):
    values = {"bytes": b"\x00\r\n", "text": "héllo", "number": 41, "object": {"a": [1]}}
    with pylibmc_client(running, binary=binary) as client:
        assert client.set_multi(values, time=100) == []
        assert client.get_multi([*values, "absent"]) == values
        assert not client.add("text", "other")
        assert client.replace("text", "other")
        assert client.append("bytes", b"!")
        assert client.incr("number") == 42
        assert client.decr("number", 40) == 2
        with pytest.raises(pylibmc.NotFound):
            client.incr("absent")
        _, token = client.gets("text")
        assert client.cas("text", "new", token)
        assert not client.cas("text", "newer", token)
        assert client.touch("object", 1000)
        assert client.delete("object")
        assert client.get_multi(list(values)) == {"bytes": b"\x00\r\n!", "text": "new", "number": 2}
        assert int(client.get_stats()[0][1]["cmd_set"]) >= 9
        assert client.flush_all()


def test_pylibmc_logs_in_with_sasl(role, tmp_path):
    settings = tmp_path / "settings.toml"
    settings.write_text('[tenants.shop]\ntoken = "secret"\n')
    with microfuge(role, "--config", settings, cwd=tmp_path) as server:
        with pylibmc_client(server, binary=True, username="shop", password="secret") as client:
            assert client.set("k", "v")
            assert client.get("k") == "v"
        for credentials in ({"username": "shop", "password": "guess"}, {}):
            with (
                pylibmc_client(server, binary=True, **credentials) as client,
                pytest.raises(pylibmc.Error),
            ):
                client.set("k", "other")


@BOTH_PROTOCOLS
def test_pylibmc_stays_in_step_when_the_store_fails(binary):
    with (
        redis_server() as store,
        microfuge("serve", "--store", f"redis://127.0.0.1:{store.port}") as server,
        pylibmc_client(server, binary=binary) as client,
    ):
        client.set("cached", "v")
        store.process.kill()
        store.process.wait()
        assert client.get_multi(["cached", "a", "b"]) == ({"cached": "v"} if binary else {})
        with pytest.raises(pylibmc.Error):
            client.add("a", "v")
        assert client.get("cached") == "v"


def test_perl(running):
    command = ["perl", Path(__file__).with_name("perl_client.pl"), f"127.0.0.1:{running.port}"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
