"""The standalone scheduler, by hand over a socket and through its real clients."""

import asyncio
import contextlib
import ssl
import time
from functools import partial
from types import SimpleNamespace

import msgpack
import pytest

from microfuge import Rejected, SettingsError
from microfuge.core.deadlines import NO_DEADLINE, Deadline
from microfuge.core.net.frames import encode
from microfuge.core.units import Address
from microfuge.scheduler.choice import read_ticket
from microfuge.scheduler.local import LocalScheduler, new_queues
from microfuge.scheduler.policy.classifier import ClassName
from microfuge.scheduler.policy.ticket import Kind, Outcome
from microfuge.scheduler.remote import link, session
from microfuge.scheduler.remote import server as server_module
from microfuge.scheduler.remote.client import RemoteScheduler
from microfuge.scheduler.remote.link import Login
from microfuge.scheduler.remote.server import SchedulerServer
from tests.support.certificates import self_signed
from tests.support.relay import Relay
from tests.support.servers import HeldStore, gateway_server
from tests.support.wire import connect, settings_for, until

HELLO = ("hello", "scheduler", 1, None, None)
TENANTS = {"shop": {"token": "secret"}, "open": {"listen": "127.0.0.1:0"}}


def start(**sections):
    return SchedulerServer(settings_for(store={"concurrency": 1}, **sections))


@pytest.fixture
async def address():
    async with start() as server:
        yield server.addresses[0]


@contextlib.asynccontextmanager
async def client(address, login=None, tls=None):
    fallback = LocalScheduler(new_queues(1, 0.01))
    scheduler = RemoteScheduler([address], login or Login(), fallback, tls)
    try:
        await scheduler.open()
        yield scheduler
    finally:
        await scheduler.close()


async def ask(scheduler, budget=None, node="n", handle=None):
    """Return a handle and its verdict."""
    handle, verdict = handle or scheduler.new_ticket(node, Kind.READ), asyncio.Future()
    when = NO_DEADLINE if budget is None else Deadline(budget, time.monotonic() + budget, True)
    handle.add(when, verdict.set_result)
    return handle, await verdict


async def reply(wire):
    return msgpack.unpackb(
        await wire.reader.readexactly(int.from_bytes(await wire.reader.readexactly(4)))
    )


async def teach(scheduler, node, seconds):
    for _ in range(3):
        handle, _ = await ask(scheduler, node=node)
        await handle.turn()
        await asyncio.sleep(seconds * 1.1)
        handle.release(Outcome.ANSWERED, seconds)


async def test_clients_share_one_queue_in_deadline_order(address):
    async with client(address) as one, client(address) as other:
        holder, _ = await ask(one)
        (patient, _), (urgent, _) = await ask(one, 60), await ask(other, 30)
        assert (holder.has_turn, patient.has_turn, urgent.has_turn) == (True, False, False)
        holder.release()
        await urgent.turn()
        assert not patient.has_turn
        assert one.stats()["fallback_tickets"] == 0


async def test_a_rejected_read_goes_on_as_a_spare(address):
    async with client(address) as scheduler:
        await teach(scheduler, "n", 0.01)
        handle, verdict = await ask(scheduler, 0.001)
        assert isinstance(verdict, Rejected)
        await handle.turn()
        assert not handle.dropped


@pytest.mark.parametrize("remote", [True, False])
async def test_of_two_replicas_the_faster_is_kept_and_the_other_freed(address, remote):
    async with client(address) as scheduler:
        scheduler = scheduler if remote else LocalScheduler(new_queues(1, 0.01))
        await teach(scheduler, "fast", 0.001)
        await teach(scheduler, "slow", 0.02)
        for _ in range(10):
            handle, _ = await ask(scheduler, 10, handle=read_ticket(scheduler, ["fast", "slow"]))
            await handle.turn()
            assert handle.node == "fast"
            handle.release()
        await (await ask(scheduler, node="slow"))[0].turn()


@pytest.mark.parametrize("fate", ["dies", "falls silent", "forgets"])
async def test_a_clients_tickets_are_reclaimed(address, fate, monkeypatch):
    if fate == "forgets":
        for name, value in {"STUCK_TICKS": 10**9, "LOGIN_TICKS": 4, "MAX_HOLD_SECONDS": 0}.items():
            monkeypatch.setattr(session, name, value)
    async with connect(address) as wire, client(address) as scheduler:
        wire.send(encode(*HELLO) + encode("want", 7, "n", "read", None, False))
        assert [await reply(wire), await reply(wire)] == [["welcome", 1], ["granted", 7]]
        handle, _ = await ask(scheduler)
        if fate == "dies":
            wire.writer.transport.abort()
        await handle.turn()
        assert scheduler.stats()["schedulers_up"] == 1


@pytest.mark.parametrize("fault", ["cut", "hang"])
async def test_accepted_tickets_outlive_their_scheduler_which_is_used_again(address, fault):
    async with Relay(address.port) as relay, client(address._replace(port=relay.port)) as scheduler:
        await ask(scheduler)
        accepted, _ = await ask(scheduler, 60)
        if fault == "hang":
            relay.hold_replies()
        else:
            await relay.cut()
        unanswered, verdict = await ask(scheduler, 60)
        await accepted.turn()
        # The local limit of one holds.
        assert (isinstance(verdict, float), unanswered.has_turn) == (True, False)
        relay.release_replies()
        await until(lambda: scheduler.stats()["schedulers_up"] == 1)
        await (await ask(scheduler))[0].turn()
        assert scheduler.stats()["remote_tickets"] == 1


@pytest.mark.parametrize(
    ("login", "accepted"),
    [
        (Login("shop", b"secret"), True),
        (Login(None, b"secret"), True),
        (Login("open"), True),
        (Login("shop"), False),
        (Login("shop", b"guess"), False),
        (Login("open", b"secret"), False),
        (Login("default", b"secret"), False),
        (Login(), False),
    ],
)
async def test_a_tenant_with_a_token_must_show_it(login, accepted):
    refusal = pytest.raises(SettingsError, match="no such tenant, or the token is wrong")
    async with start(tenants=TENANTS) as server:
        with contextlib.nullcontext() if accepted else refusal:
            async with client(server.addresses[0], login) as scheduler:
                assert scheduler.stats()["schedulers_up"] == 1


async def test_tls(tmp_path):
    cert, key = self_signed(tmp_path)
    async with start(server={"tls_cert": cert, "tls_key": key}) as server:
        [address] = server.addresses
        async with client(address, tls=ssl.create_default_context(cafile=cert)) as scheduler:
            await (await ask(scheduler))[0].turn()
            assert scheduler.stats()["remote_tickets"] == 1
        with pytest.raises(SettingsError, match="not trusted"):
            async with client(address, tls=ssl.create_default_context()):
                pass


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"get k\r\n", "larger than"),
        (encode("ping"), "expects its own hello"),
        (encode("hello", "scheduler", 3), "speaks version 2, not 3"),
        (encode(*HELLO) + encode("want", 1, "n", "read", 1.0, True, "c" * 101), "malformed"),
        (encode(*HELLO) + encode("want", 1, "n", "scan", 1.0, True), "malformed"),
        (encode(*HELLO) + encode("want", 1, "n", "read", float("nan"), True), "finite"),
        (encode(*HELLO) + b"\0\0\0\1\xc1", "not a msgpack array"),
    ],
)
async def test_a_bad_frame_is_refused_with_its_cause(address, data, cause):
    async with connect(address) as wire:
        wire.send(data)
        assert cause.encode() in await wire.reader.read()


async def test_gateways_that_share_a_scheduler_share_its_limit(address, monkeypatch):
    monkeypatch.setattr(link, "HUNG_TICKS", 10**9)
    store, shared = HeldStore(), {"addresses": [str(address)]}
    async with (
        gateway_server(store, scheduler=shared) as first,
        gateway_server(store, scheduler=shared) as second,
        connect(first.address) as one,
        connect(second.address) as other,
        connect(second.address) as watcher,
    ):
        store.hold("get")
        one.send(b"get a b\r\n")
        await until(lambda: store.calls)
        other.send(b"get c d\r\nset e 0 0 1\r\nv\r\n")
        await watcher.until_stat("remote_tickets", 3)
        assert store.calls == [("get", b"a")]
        store.release()
        assert (await one.replies(), await other.replies()) == (b"END\r\n", b"END\r\nSTORED\r\n")
        await watcher.until_stat("remote_tickets", 0)


async def test_past_the_node_limit_only_an_empty_queue_makes_way(address, monkeypatch):
    monkeypatch.setattr(server_module, "MAX_NODES", 1)
    async with client(address) as scheduler:
        holder, _ = await ask(scheduler, node="a")
        assert isinstance((await ask(scheduler, node="b"))[1], Rejected)
        holder.release()
        assert isinstance((await ask(scheduler, node="b"))[1], float)


async def test_a_silent_clients_tickets_come_back_under_tls_too(tmp_path):
    cert, key = self_signed(tmp_path)
    tls = ssl.create_default_context(cafile=cert)
    async with start(server={"tls_cert": cert, "tls_key": key}) as server:
        [address] = server.addresses
        async with connect(address, ssl=tls) as wire, client(address, tls=tls) as scheduler:
            wire.send(encode(*HELLO) + encode("want", 7, "n", "read", None, False))
            assert [await reply(wire), await reply(wire)] == [["welcome", 1], ["granted", 7]]
            wire.writer.transport.pause_reading()
            async with asyncio.timeout(10):
                await (await ask(scheduler))[0].turn()


async def test_a_scheduler_tells_classes_apart(address):
    async with client(address) as scheduler:
        slow, fast = (partial(scheduler.new_ticket, "n", Kind.READ, ClassName(x)) for x in "sf")
        for _ in range(4):
            handle, _ = await ask(scheduler, handle=slow())
            await handle.turn()
            await asyncio.sleep(0.05)
            handle.release(Outcome.ANSWERED, 0.05)
        handle, verdict = await ask(scheduler, 0.04, handle=slow())
        handle.release()
        assert isinstance(verdict, Rejected)
        assert isinstance((await ask(scheduler, 0.04, handle=fast()))[1], float)


async def test_a_client_speaks_version_1_to_a_scheduler_that_knows_no_other():
    heard = []

    async def old_scheduler(reader, writer):
        wire = SimpleNamespace(reader=reader)
        with contextlib.closing(writer), contextlib.suppress(asyncio.IncompleteReadError):
            if (version := (await reply(wire))[2]) != 1:
                writer.write(encode("error", f"it speaks version 1, not {version}"))
                return
            writer.write(encode("welcome", 1))
            while True:
                heard.append(await reply(wire))

    async with await asyncio.start_server(old_scheduler, "127.0.0.1", 0) as server:
        async with client(Address(*server.sockets[0].getsockname())) as scheduler:
            handle = scheduler.new_ticket("n", Kind.READ, ClassName("c"))
            handle.add(NO_DEADLINE, id)
            handle.release(Outcome.REFUSED)
            await until(lambda: ["release", 1, "ignored", None] in heard)
        assert ["want", 1, "n", "read", None, False] in heard
