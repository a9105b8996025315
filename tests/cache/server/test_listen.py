import asyncio
import contextlib
import socket
import ssl
import stat

import pytest

from microfuge import SettingsError
from microfuge.cache.server import tenants
from tests.support.certificates import self_signed
from tests.support.wire import Wire, connect, set_command, value_reply


def has_ipv6():
    with contextlib.suppress(OSError), socket.create_server(("::1", 0), family=socket.AF_INET6):
        return True
    return False


@pytest.mark.skipif(not has_ipv6(), reason="this machine has no IPv6 loopback")
async def test_several_addresses_reach_one_cache(start):
    async with start(server={"listen": ["127.0.0.1:0", "[::1]:0"]}) as server:
        first, second = server.addresses[None]
        async with connect(first) as writer, connect(second) as reader:
            await writer.ask(set_command(b"k", b"v"))
            assert await reader.ask(b"get k\r\n") == value_reply(b"k", b"v")


async def test_a_unix_socket_replaces_only_a_stale_one(start, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path, settings = tmp_path / "s", {"listen": "unix:s", "unix_mask": "660"}
    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind("s")
    async with start(server=settings):
        with pytest.raises(SettingsError, match="already in use"):
            async with start(server=settings):
                pass
        assert stat.S_IMODE(path.stat().st_mode) == 0o660
        wire = Wire(*await asyncio.open_unix_connection("s"))
        assert "unix:s" in (await wire.stats(b"conns")).values()
        wire.writer.close()
    assert not path.exists()

    path.write_text("somebody's file")
    with pytest.raises(SettingsError, match="already in use"):
        async with start(server=settings):
            pass
    assert path.read_text() == "somebody's file"


async def test_tls_beside_a_plain_address(start, tmp_path):
    cert, key = self_signed(tmp_path)
    settings = {"listen": ["127.0.0.1:0", "notls:127.0.0.1:0"], "tls_cert": cert, "tls_key": key}
    value = bytes(range(256)) * 4000
    async with start(server=settings) as server:
        secure, plain = server.addresses[None]
        async with connect(secure, ssl=ssl.create_default_context(cafile=cert)) as wire:
            replies = await wire.ask(set_command(b"k", value) + b"get k\r\n" * 20)
            assert replies == b"STORED\r\n" + value_reply(b"k", value) * 20
        async with connect(plain) as wire:
            assert await wire.ask(b"mg k\r\n") == b"HD\r\n"
        async with connect(secure) as wire:
            with pytest.raises((EOFError, OSError)):
                await wire.ask(b"mg k\r\n")


async def test_a_client_authority_keeps_others_out(start, tmp_path):
    (cert, key), client = self_signed(tmp_path), self_signed(tmp_path, "client")
    context = ssl.create_default_context(cafile=cert)
    settings = {"tls_cert": cert, "tls_key": key, "tls_client_ca": client[0]}
    async with start(server=settings) as server:
        with pytest.raises((EOFError, OSError)):
            async with connect(server.address, ssl=context) as wire:
                await wire.replies()
        context.load_cert_chain(*client)
        async with connect(server.address, ssl=context) as wire:
            assert await wire.ask(b"mg k\r\n") == b"EN\r\n"


async def test_a_key_that_does_not_match_is_named(start, tmp_path):
    (cert, _), (_, key) = self_signed(tmp_path), self_signed(tmp_path, "other")
    with pytest.raises(SettingsError, match=r"server\.crt: not a PEM certificate with a matching"):
        async with start(server={"tls_cert": cert, "tls_key": key}):
            pass


async def test_an_idle_connection_is_closed_when_asked(start):
    async with start(server={"idle_timeout": "20ms"}) as server, connect(server.address) as wire:
        assert await wire.reader.read() == b""


async def test_a_connection_that_never_logs_in_is_closed(start, monkeypatch):
    monkeypatch.setattr(tenants, "LOGIN_SECONDS", 0)
    async with start(tenants={"a": {"token": "t"}}) as server, connect(server.address) as wire:
        assert await wire.reader.read() == b""


async def test_a_password_file(start, tmp_path):
    (path := tmp_path / "users").write_text(
        "# staff\nann:two words\n\nbob : pass:word \n", "utf-16"
    )
    async with start(server={"auth_file": str(path)}) as server:
        for credentials, accepted in [
            (b"ann two words", True),
            (b"bob pass:word", True),
            (b"bob two words", False),
            (b"pass:word", False),
            (b"eve ann two words", False),
        ]:
            async with connect(server.address) as wire:
                wire.send(set_command(b"auth", credentials))
                assert (await wire.line() == b"STORED\r\n") == accepted
