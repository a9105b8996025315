"""A gateway whose own core is full.

Requests are handed straight to its connections, so that no turn of the loop passes meanwhile and
no test depends on the machine's speed.
"""

import contextlib
import struct
import time

import pytest

from tests.support.servers import gateway_server
from tests.support.wire import connect, set_command, until, value_reply

BUSY = b"SERVER_ERROR rejected gateway busy\r\n"
TIGHT = {"tight:": "10ms"}  # less than the turns that a call takes on the full core


class BusyGateway:
    def __init__(self, server, stack):
        self.server, self._stack = server, stack

    async def connect(self, tenant="default"):
        """Return both ends of a new connection."""
        known = self.server.front.tenants[tenant].stats.connections
        before = set(known)
        address = self.server.addresses.get(tenant) or self.server.addresses[None]
        wire = await self._stack.enter_async_context(connect(address[0]))
        await until(lambda: set(known) - before)
        [inner] = set(known) - before
        return wire, inner

    async def fill_core(self):
        """It stays full until the next `await`."""
        _, other = await self.connect()
        other.data_received(b"delete unrelated\r\n")
        for _ in range(30):
            self.server.front._watch.budget.end_turn(0.02, 0.02, 0)

    async def ask_when_full(self, requests):
        self.wire, inner = await self.connect()
        await self.fill_core()
        inner.data_received(requests)
        return await self.wire.replies()

    async def use_up_room(self, tenant="default"):
        """The tenant has none until the next `await`."""
        connections = [await self.connect(tenant) for _ in range(3)]
        for number, (_, inner) in enumerate(connections):
            inner.data_received(b"".join(b"get f:%d:%d\r\n" % (number, n) for n in range(256)))


@pytest.fixture
async def start(store):
    async with contextlib.AsyncExitStack() as stack:

        async def start(sections=None, **tenant):
            sections = {"tenants": {"default": {"deadlines": TIGHT, **tenant}}} | (sections or {})
            return BusyGateway(
                await stack.enter_async_context(gateway_server(store, **sections)), stack
            )

        for key in (b"tight:a", b"tight:b", b"calm"):
            store.preload(key, b"v")
        yield start


async def test_refusals_keep_their_places_among_other_replies_and_are_counted(start, store):
    gateway = await start()
    tight = b"get tight:a\r\nmg tight:b v\r\n" * 150
    replies = await gateway.ask_when_full(tight + b"get calm\r\n" + tight + set_command(b"k", b"1"))
    assert replies == BUSY * 300 + value_reply(b"calm", b"v") + BUSY * 300 + b"STORED\r\n"
    assert store.keys_of("get") == [b"calm"]
    counts = {
        (each.metric.name, each.labels.get("reason") or each.labels.get("name")): each.value
        for each in gateway.server.samples()
        if each.labels.get("outcome", "rejected") == "rejected"
    }
    assert counts["REJECTIONS_TOTAL", "gateway busy"] == counts["READS_TOTAL", None] == 600


async def test_stats_have_the_refusals_just_before_them(start):
    gateway = await start()
    assert b"STAT reads_rejected 1\r\n" in await gateway.ask_when_full(b"get tight:a\r\nstats\r\n")


async def test_hits_best_effort_reads_and_patient_ones_are_served(start):
    gateway = await start()
    wire, _ = await gateway.connect()
    await wire.ask(set_command(b"tight:hit", b"v"))
    requests = b"mg tight:hit v\r\nmg tight:a v Pb1\r\nmg tight:b v Pd60000000\r\n"
    assert await gateway.ask_when_full(requests) == b"VA 1\r\nv\r\n" * 3


async def test_an_unordered_refusal_passes_a_slow_read(start, store):
    gateway = await start()
    wire, inner = await gateway.connect()
    store.hold("get")
    await gateway.fill_core()
    inner.data_received(b"get calm\r\nmg k v Pd1000 O7\r\n")
    assert await wire.line() == BUSY.replace(b"\r", b" O7\r")


async def test_a_binary_refusal_waits_for_its_turn_with_the_status_busy(start):
    gateway = await start()
    wire, inner = await gateway.connect()
    await gateway.fill_core()
    for opaque, key in enumerate((b"calm", b"tight:a")):
        inner.data_received(struct.pack(">BBHIII8x", 0x80, 0, len(key), 0, len(key), opaque) + key)
    for expected in ((0, 0), (0x85, 1)):
        status, length, opaque = struct.unpack(">6xHII8x", await wire.reader.readexactly(24))
        body = await wire.reader.readexactly(length)
        assert (status, opaque) == expected
    assert body == b"rejected gateway busy"


A, CALM = (value_reply(key, b"v").removesuffix(b"END\r\n") for key in (b"tight:a", b"calm"))


@pytest.mark.parametrize(
    ("tenant", "requests", "replies", "counted"),
    [
        ({"on_reject": "miss"}, b"get tight:a\r\n", b"END\r\n", "reads_rejected"),
        ({"on_reject": "wait"}, b"get tight:a\r\n", A + b"END\r\n", "reads_waited"),
        ({"on_reject": "stale"}, b"get tight:a\r\n", BUSY, "reads_rejected"),
        ({"on_reject": "error"}, b"get tight:a calm\r\n", CALM + BUSY, "reads_rejected"),
        ({"on_reject": {"tight:": "wait", "tight:a": "miss"}}, b"mg tight:a\r\n", b"EN\r\n", None),
        ({"on_reject": {"other:": "miss"}}, b"mg tight:a\r\n", BUSY, None),
        ({"shadow": True}, b"get tight:a\r\n", A + b"END\r\n", "shadow_rejections"),
        # An old client cannot take an error inside a multi-get.
        ({}, b"get tight:a calm\r\n", A + CALM + b"END\r\n", "reads_waited"),
        ({}, b"mg tight:a v q\r\n", b"VA 1\r\nv\r\n", "reads_waited"),
        ({}, b"mg tight:a v q P\r\n", BUSY, "reads_rejected"),
    ],
)
async def test_on_reject_holds(start, tenant, requests, replies, counted):
    gateway = await start(**tenant)
    assert await gateway.ask_when_full(requests) == replies
    assert not counted or (await gateway.wire.stats())[counted] == 1


async def test_a_stale_copy_stands_in(start, store):
    gateway = await start(on_reject="stale")
    table, now = gateway.server.front.tenants["default"].service.table, time.monotonic()
    table.put(b"tight:a", b"old", now, drop_at=now + 0.001)
    table.keep_stale(b"tight:a", now, 60)
    await until(lambda: time.monotonic() > now + 0.001)
    replies = await gateway.ask_when_full(b"get calm\r\nmg tight:a v\r\n")
    assert replies == value_reply(b"calm", b"v") + b"VA 3 X\r\nold\r\n"
    assert (await gateway.wire.stats()).items() >= {"reads_stale": 1, "reads_late": 0}.items()


async def test_a_multi_get_is_refused_whole_and_the_next_is_judged_afresh(start):
    gateway = await start()
    page = b"mg tight:a v Pd1000 Lpage:1\r\nmg calm v Pd60000000 Lpage:1\r\n"
    assert await gateway.ask_when_full(page) == BUSY * 2
    assert await gateway.wire.ask(page.partition(b"\n")[2]) == b"VA 1\r\nv\r\n"


async def test_a_read_of_a_noreply_write_waits_for_it_whatever_its_deadline(start):
    gateway = await start()
    (_, writer), (wire, reader) = await gateway.connect(), await gateway.connect()
    await gateway.fill_core()
    writer.data_received(set_command(b"tight:a", b"new", extra=b" noreply"))
    reader.data_received(b"get tight:a\r\n")
    assert await wire.replies() == value_reply(b"tight:a", b"new")


async def test_refused_reads_are_recorded(start, tmp_path):
    gateway = await start({"record": {"dir": str(tmp_path)}})
    await gateway.ask_when_full(b"get tight:a\r\n" * 5)
    await until(lambda: (tmp_path / "default.csv").read_text().count(",0,read,\n") == 5)


async def test_with_no_room_calls_wait_and_none_is_lost(start, store):
    gateway = await start()
    (wire, staying), (_, leaving) = await gateway.connect(), await gateway.connect()
    await gateway.use_up_room()
    for name, inner in ((b"stay", staying), (b"leave", leaving)):
        for number in range(300):
            inner.data_received(set_command(b"%b:%d" % (name, number), b"v"))
    staying.data_received(b"get calm\r\n")
    leaving.abort()
    assert await wire.replies() == b"STORED\r\n" * 300 + value_reply(b"calm", b"v")
    await until(lambda: len(store.keys_of("put")) == 600)


async def test_a_read_that_runs_out_while_it_waits_is_not_blamed_on_the_store(start):
    gateway = await start()
    wire, inner = await gateway.connect()
    await gateway.use_up_room()
    inner.data_received(b"mg a v Pd1000\r\n")
    time.sleep(0.002)
    inner.data_received(b"mg calm v Pd60000000\r\n")
    assert await wire.replies() == BUSY + b"VA 1\r\nv\r\n"


async def test_a_read_behind_a_waiting_call_is_as_old_as_its_own_bytes(start):
    gateway = await start()
    wire, inner = await gateway.connect()
    await gateway.use_up_room()
    inner.data_received(b"delete k\r\nmg a v Pd250000\r\n")
    time.sleep(0.25)
    inner.data_received(b"mg calm v\r\n")
    assert await wire.replies() == b"NOT_FOUND\r\n" + BUSY + b"VA 1\r\nv\r\n"


async def test_a_tenant_with_no_room_does_not_hold_up_another(start, store):
    gateway = await start(
        {"tenants": {name: {"listen": "127.0.0.1:0"} for name in ("loud", "quiet")}}
    )
    (_, loud), (_, quiet) = await gateway.connect("loud"), await gateway.connect("quiet")
    await gateway.use_up_room("loud")
    loud.data_received(set_command(b"k", b"v"))
    quiet.data_received(set_command(b"k", b"v"))
    await until(lambda: len(store.keys_of("put")) == 2)
    assert store.keys_of("put") == [b"quiet:k", b"loud:k"]


async def test_a_stall_of_the_loop_is_not_the_stores_time(start, store):
    gateway, stall = await start(), 0.2
    wire, _ = await gateway.connect()
    store.hold("get")
    began = time.monotonic()
    wire.send(b"get calm\r\n")
    await until(lambda: store.calls)
    store.release()
    time.sleep(stall)
    await wire.replies()
    elapsed = time.monotonic() - began
    [latency] = [
        each.value
        for each in gateway.server.samples()
        if each.metric.name == "STORE_LATENCY_SECONDS" and each.labels["kind"] == "read"
    ]
    assert 0 < latency.seconds < elapsed - stall / 2
