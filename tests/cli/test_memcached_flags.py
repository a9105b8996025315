import contextlib
import os
import pwd
import signal
import ssl
import subprocess
import tempfile
from pathlib import Path

import pytest
from click.testing import CliRunner
from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheClientError

from microfuge import SettingsError
from microfuge.cli import cache as command
from tests.support.certificates import self_signed
from tests.support.processes import MICROFUGE, free_port, running, wait_until


class Parsed(Exception):
    pass


@pytest.fixture
def parse(monkeypatch):
    def stop(settings):
        raise Parsed(settings)

    def run(line):
        error = CliRunner().invoke(command.cache, line.split()).exception
        if not isinstance(error, Parsed):
            raise error
        return error.args[0]

    monkeypatch.setattr(command, "CacheServer", stop)
    monkeypatch.setattr("microfuge.admin.running.start_logging", lambda form: None)
    return run


@pytest.mark.parametrize(
    ("line", "places"),
    [
        ("", ["127.0.0.1:11211"]),
        ("-p 5000 -U 0", ["127.0.0.1:5000"]),
        ("-l 127.0.0.1,::1 -p5000", ["127.0.0.1:5000", "[::1]:5000"]),
        ("-l a -l b:7 --listen=[::1]:8 -l notls:c", ["a:11211", "b:7", "[::1]:8", "c:11211"]),
        ("-l a -s /run/m.sock -p 0", ["/run/m.sock"]),
    ],
)
def test_where_it_listens(parse, line, places):
    assert [str(each.place) for each in parse(line).server.listen] == places


@pytest.mark.parametrize(
    "line",
    [
        "-m 128 -I 5m -c 99 -a 0770 -o idle_timeout=7",
        "-m128m -I5242880 -c99 -a770 -vv -t 4 -o modern,idle_timeout=7 -o hashpower=20 -Lr",
        "--memory-limit=128 --max-item-size=5120k --conn-limit 99 --unix-mask=770"
        " --extended=idle_timeout=7 --threads=2",
    ],
)
def test_short_long_and_attached_forms(parse, line):
    cache, server = (settings := parse(line)).cache, settings.server
    assert (cache.memory, cache.max_item_size) == (128 << 20, 5 << 20)
    assert (server.max_connections, server.unix_mask, server.idle_timeout) == (99, 0o770, 7)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("-M", "-M is not supported"),
        ("-U 11211", "-U is not supported"),
        ("-e /tmp/file", "-e is not supported"),
        ("-o ext_path=/x:1G", "-o ext_path is not supported"),
        ("-o modrn", "-o modrn is not an option"),
        ("-m 0", "-m: '0MB' is not from"),
        ("-a 999", "-a: '999' is not permissions"),
        ("-p 0", "-p 0 turns TCP off"),
        ("-l 11211", "'11211' is not HOST:PORT"),
        ("-S", "MEMCACHED_SASL_PWDB"),
        ("-Z", "ssl_chain_cert"),
        ("-o ssl_chain_cert=c", "need -Z"),
        ("-Z -o ssl_chain_cert=c,ssl_verify_mode=2", "ssl_ca_cert"),
    ],
)
def test_a_promise_that_cannot_be_kept_is_refused_by_name(parse, line, message):
    with pytest.raises(SettingsError, match=message):
        parse(line)


def test_debians_command_line_runs_as_a_daemon():
    port, user = free_port(), pwd.getpwnam("nobody") if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o777)
        pid_file = Path(folder, "pid")
        line = f"cache -d -m 64 -p {port} -u nobody -l localhost -P {pid_file} -t 4 -vv"
        first = subprocess.run([*MICROFUGE, *line.split()], capture_output=True, text=True)
        assert first.returncode == 0, first.stderr
        pid = int(pid_file.read_text())
        try:
            assert first.stderr.count("ignored") == 1
            assert "ignored: -t -v" in first.stderr
            with contextlib.closing(Client(("localhost", port))) as client:
                assert client.stats()[b"pid"] == pid
            assert pid_file.stat().st_uid == (user.pw_uid if user else os.geteuid())

            second = subprocess.run([*MICROFUGE, *line.split()], capture_output=True, text=True)
            assert second.returncode == 1
            assert "Address already in use" in second.stderr
        finally:
            os.kill(pid, signal.SIGTERM)
        wait_until(lambda: not pid_file.exists())


def test_tls_and_no_flush_or_dump(tmp_path):
    (cert, key), port = self_signed(tmp_path), free_port()
    line = f"cache -p {port} -F -X -Z -o ssl_chain_cert={cert},ssl_key={key}"
    with running([*MICROFUGE, *line.split()], port) as server:
        context = ssl.create_default_context(cafile=cert)
        with contextlib.closing(Client(server.address, tls_context=context)) as client:
            assert client.set("k", b"v", noreply=False)
            with pytest.raises(MemcacheClientError, match="not allowed"):
                client.flush_all(noreply=False)
            with pytest.raises(MemcacheClientError, match="not allowed"):
                client.stats("cachedump", "1", "0")


UNNEEDED_LIBRARIES = {
    *("aiohttp", "aiomcache", "asyncpg", "hiredis", "matplotlib", "msgpack", "numpy", "plyvel"),
    *("prometheus_client", "pymemcache", "redis", "rich", "scipy"),
}


def test_the_cache_loads_no_gateway_code():
    code = "import sys, microfuge.cli.main, microfuge.cli.cache; print(*sys.modules)"
    modules = subprocess.check_output([MICROFUGE[0], "-c", code], text=True).split()
    parts = {name.split(".")[1] for name in modules if name.startswith("microfuge.")}
    assert parts == {"admin", "cache", "cli", "core", "loaders"}
    # Each library is memory that holds no item.
    assert not UNNEEDED_LIBRARIES.intersection(modules)
