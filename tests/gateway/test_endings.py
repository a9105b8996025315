"""However a connection ends, each write that has arrived is applied, or is counted and logged."""

import asyncio
import contextlib
import fcntl
import itertools
import random
import signal
import socket
import ssl
import struct
import termios

import pytest
import redis
from pymemcache.client.base import Client

from microfuge import StoreError
from tests.support.binary import Opcode, packet, set_packet
from tests.support.processes import microfuge, redis_server, wait_until
from tests.support.servers import cache_server, gateway_server
from tests.support.wire import connect, set_command, settings_for, until

TRANSPORTS = ["tcp", "tls", "unix"]
CLIENT_ENDINGS = ["close", "reset", "half-close", "quit"]
SERVER_ENDINGS = ["idle", "removal", "stop"]
LARGE = bytes(1 << 20)


def make_requests(rng):
    """Return requests that overfill a backlog, a `quit`, and what the keys hold afterwards."""
    in_binary, quiet_share = rng.random() < 0.3, rng.choice([1, 0.5, 0])
    read_share, read_key = rng.choice([0, 0.05]), rng.choice([b"absent", b"log", b"large"])
    requests, values = [], {b"log": b"", b"large": LARGE}
    for number in range(rng.randint(300, 500)):
        key, value, quiet = b"k%d" % number, b"%d," % number, rng.random() < quiet_share
        extra = b" noreply" if quiet else b""
        if rng.random() < read_share:
            request = packet(Opcode.GET, read_key) if in_binary else b"get %b\r\n" % read_key
        elif rng.random() < 0.1:  # these show order, and that nothing runs twice
            values[b"log"] += value
            request = set_command(b"log", value, command=b"append", extra=extra)
            if in_binary:
                request = packet(Opcode.APPENDQ if quiet else Opcode.APPEND, b"log", value)
        else:
            values[key] = value
            request = set_command(key, value, extra=extra)
            if in_binary:
                request = packet(Opcode.SETQ if quiet else Opcode.SET, key, value, bytes(8))
        requests.append(request)
    return requests, packet(Opcode.QUITQ) if in_binary else b"quit\r\n", values


def settings_with(transport, certificate, folder):
    server = {}
    if transport == "tls":
        server = {"tls_cert": certificate[0], "tls_key": certificate[1]}
    place = f"unix:{folder}/s" if transport == "unix" else "127.0.0.1:0"
    return {"server": server, "tenants": {"shop": {"listen": place, "store_prefix": ""}}}


def dial(address, transport, certificate):
    if transport == "unix":
        client = socket.socket(socket.AF_UNIX)
        client.connect(address)
        return client
    client = socket.create_connection(address)
    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if transport == "tls":
        context = ssl.create_default_context(cafile=certificate[0])
        return context.wrap_socket(client, server_hostname="127.0.0.1")
    return client


def has_arrived(client):
    """A reset would drop what the client's own kernel still holds."""
    unsent = fcntl.ioctl(client, termios.TIOCOUTQ, bytes(4))
    return client.family == socket.AF_UNIX or unsent == bytes(4)


def read_to_the_end(client):
    with contextlib.suppress(OSError):
        while client.recv(1 << 20):
            pass


async def send_in_pieces(client, data, rng):
    """The first pieces fill the backlog, so that the last stay in the gateway's socket."""
    cuts = sorted(rng.sample(range(len(data) * 3 // 4, len(data)), 3))
    for start, end in itertools.pairwise([0, *cuts, len(data)]):
        client.sendall(data[start:end])
        await asyncio.sleep(0.002)
    await until(lambda: has_arrived(client))


def held(store):
    return {key: item[0] for key, item in store.items.items()}


async def end_after_writes(store, transport, ending, seed, certificate, folder):
    rng = random.Random(f"{transport} {ending} {seed}")
    requests, quit_, expected = make_requests(rng)
    store.preload(b"log", b"")
    store.preload(b"large", LARGE)
    store.hold("put")
    settings = settings_with(transport, certificate, folder)
    settings["store"] = {"timeout": "30s"}
    async with contextlib.AsyncExitStack() as stack:
        gateway = await stack.enter_async_context(gateway_server(store, **settings))
        client = await asyncio.to_thread(dial, gateway.address, transport, certificate)
        with client:
            await send_in_pieces(client, b"".join(requests) + quit_ * (ending == "quit"), rng)
            if ending == "reset":
                client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            if ending == "half-close":
                socket.socket.shutdown(client, socket.SHUT_WR)
            if ending in ("close", "reset"):
                client.close()
            reading = asyncio.create_task(asyncio.to_thread(read_to_the_end, client))
            if ending == "stop":
                await stack.aclose()
            elif ending == "removal":
                others = settings | {"tenants": {"other": {}}}
                reloading = asyncio.create_task(gateway.reload(settings_for(**others)))
                await until(lambda: "shop" not in gateway.addresses)
                store.release()
                await reloading
            else:
                if ending == "idle":  # a real timeout could come before the writes do
                    gateway.front._registry.close_idle(1e-9)
                await asyncio.sleep(rng.choice([0, 0.005]))
                store.release()
                await until(lambda: held(store) == expected)
            assert held(store) == expected
            await reading


@pytest.mark.parametrize("ending", CLIENT_ENDINGS + SERVER_ENDINGS)
@pytest.mark.parametrize("transport", TRANSPORTS)
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 4))]
)
async def test_every_write_is_applied_once_and_in_order(
    store, transport, ending, seed, certificate, tmp_path_factory
):
    folder = tmp_path_factory.mktemp("s")
    await end_after_writes(store, transport, ending, seed, certificate, folder)


@pytest.mark.parametrize("transport", TRANSPORTS)
async def test_writes_that_a_stop_has_no_time_for_are_each_counted(
    store, transport, certificate, tmp_path_factory, caplog
):
    settings = settings_with(transport, certificate, tmp_path_factory.mktemp("s"))
    store.delay = lambda: 0.2
    data = b"".join(set_command(b"k%d" % n, b"v", extra=b" noreply") for n in range(1200))
    async with gateway_server(store, **settings, store={"timeout": "100ms"}) as gateway:
        with await asyncio.to_thread(dial, gateway.address, transport, certificate) as client:
            client.sendall(data)
    assert gateway.front.writes_lost == 1200
    assert "1200 writes were lost" in caplog.text


async def test_a_write_that_fails_while_the_listeners_close_is_counted(store, monkeypatch):
    async with gateway_server(store) as gateway:
        close = gateway.front._listeners.close

        async def close_slowly():
            async with connect(gateway.address) as late:
                await late.ask(set_command(b"k", b"v", extra=b" noreply"))
            await close()

        monkeypatch.setattr(gateway.front._listeners, "close", close_slowly)
        store.failure = StoreError("down")
    assert gateway.front.writes_lost == 1


async def test_connections_that_were_not_yet_accepted_outlive_a_stop(store):
    async with gateway_server(store) as gateway:
        for number in range(50):
            with socket.create_connection(gateway.address) as client:
                client.sendall(set_packet(b"k%d" % number, b"v"))
    assert len(store.items) == 50


async def test_a_stop_waits_only_a_moment_for_the_rest_of_a_request(store, caplog):
    async with contextlib.AsyncExitStack() as clients:
        async with asyncio.timeout(20), gateway_server(store, store={"timeout": "30s"}) as gateway:
            wire = await clients.enter_async_context(connect(gateway.address))
            wire.send(b"set k 0 0 5\r\nhal")
        assert await wire.reader.read() == b""
    assert "16 bytes that could not be run" in caplog.text


async def test_a_plain_cache_runs_the_deletes_of_a_client_that_never_read():
    async with cache_server() as server, connect(server.address) as wire:
        await wire.ask(set_command(b"large", LARGE) + set_command(b"k", b"v"))
        with socket.create_connection(server.address) as deaf:
            deaf.sendall(b"get large\r\n" * 100 + b"delete k noreply\r\n")
            await wire.until_stat("curr_connections", 2)
        await wire.until_stat("delete_hits", 1)


@pytest.mark.parametrize("ending", ["tls", "SIGTERM", "SIGTERM with the store paused"])
def test_a_bulk_write_by_pymemcache(ending, certificate, tmp_path):
    values = {f"k{number}": bytes(1000 if ending == "tls" else 20) for number in range(2000)}
    config, tls = tmp_path / "serve.toml", None
    config.write_text('[store]\ntimeout = "200ms"' if "paused" in ending else "")
    if ending == "tls":
        config.write_text('[server]\ntls_cert = "{}"\ntls_key = "{}"'.format(*certificate))
        tls = ssl.create_default_context(cafile=certificate[0])
    with (
        redis_server() as store,
        redis.Redis(*store.address) as direct,
        microfuge(
            "serve", "--config", config, "--store", f"redis://127.0.0.1:{store.port}"
        ) as server,
    ):
        wait_until(lambda: "listening on" in server.output())
        if "paused" in ending:
            direct.client_pause(60_000, all=False)
        with contextlib.closing(Client(server.address, tls_context=tls)) as client:
            client.set_many(values)
        if ending == "tls":
            wait_until(lambda: direct.dbsize() == 2000)
        server.process.send_signal(signal.SIGTERM)
        if "paused" in ending:
            assert server.process.wait(60) == 1
            assert "2000 writes were lost" in server.output()
        else:
            assert (server.process.wait(60), direct.dbsize()) == (0, 2000)
