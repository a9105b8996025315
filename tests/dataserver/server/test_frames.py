import contextlib
import random

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from microfuge.clients import Record
from microfuge.core.net.frames import ProtocolError, encode
from microfuge.dataserver import wire
from microfuge.dataserver.server import session
from microfuge.dataserver.server.inbox import Inbox
from microfuge.dataserver.server.outbox import Outbox
from tests.support.dataserver import bare, dataserver, store_of, until

REQUESTS = [
    ["get", 1, b"k"],
    ["get_many", 1, b"k", b"l"],
    ["put", 1, b"k", b"v", 0, 5.0],
    ["swap", 1, b"k", b"v", 0, False, b"w", 0, None],
    ["delete", 1, b"k"],
    ["scan", 1, b"", None, 10],
    ["snapshot", 1],
    ["stats", 1],
]
ODD = [
    None,
    True,
    -1,
    0,
    2**64 - 1,
    1e300,
    float("nan"),
    "",
    "get",
    b"",
    bytes(5000),
    [],
    [b"k"],
    {},
]


def framed(body):
    return len(body).to_bytes(4) + body


@given(st.lists(st.sampled_from(REQUESTS)), st.integers(1, 30))
def test_frames_come_out_whole_however_they_are_cut(messages, step):
    data, inbox, found = b"".join(encode(*each) for each in messages), Inbox(1000), []
    for start in range(0, len(data), step):
        inbox.feed(data[start : start + step])
        found += iter(inbox.pop, None)
    assert found == messages


@given(st.binary(max_size=400) | st.binary(max_size=12).map(b"\x91".__add__))
def test_any_frame_is_a_message_or_a_protocol_error(body):
    inbox = Inbox(1000)
    inbox.feed(framed(body))
    with contextlib.suppress(ProtocolError):
        assert repr(inbox.pop()) == repr(msgpack.unpackb(body))
    assert inbox.size_bytes == 0


EDGES = [2**bits + step for bits in (4, 5, 7, 8, 15, 16, 31, 32, 63) for step in (-1, 0)]
SCALARS = [
    *(None, True, False, 0, 0.5, -1.0, 2**64 - 1, "é", *EDGES, *(-edge for edge in EDGES)),
    *(unit * edge for unit in (b"x", "x") for edge in (0, *EDGES) if edge <= 2**16),
]


@pytest.mark.parametrize("single", [False, True])
def test_every_width_of_every_scalar_is_read_and_no_part_of_one_is(single):
    for message in [*([each] for each in SCALARS), SCALARS]:
        body, inbox = msgpack.packb(message, use_single_float=single), Inbox(1 << 20)
        inbox.feed(framed(body))
        assert repr(inbox.pop()) == repr(message)
        for wrong in (body[:-1], body[:2] * (len(body) > 2), body + b"\0"):
            inbox.feed(framed(wrong) + framed(body))
            with pytest.raises(ProtocolError):
                inbox.pop()
            assert inbox.pop() == message


def test_replies_are_written_as_the_library_writes_them():
    outbox, results = Outbox(), [*SCALARS, (b"v", 7, 1.5), [(b"v", 0, None)], (0,) * 15, (0,) * 16]
    frames = [encode("ok", 1, each) for each in results]
    assert [outbox.add(("ok", 1, each)) for each in results] == list(map(len, frames))
    with pytest.raises(TypeError):
        outbox.add(("ok", 1, object()))
    assert (outbox.take(), outbox.take()) == (b"".join(frames), b"")


@pytest.mark.parametrize(
    ("tenant", "data", "reason"),
    [
        (None, b"get k\r\n", "larger than 1024"),
        (None, encode("get", 1, b"k"), "expects its own hello"),
        (None, encode("hello", wire.SERVICE, 2), "speaks version 1, not 2"),
        ("a", (wire.MAX_FRAME_BYTES + 1).to_bytes(4), "larger than"),
        ("a", encode("get", 1, [[[]] * 200] * 200), "flat"),
        ("a", encode("get_many", 1, *[b"k"] * 257), "258 fields"),
        ("a", encode("get", "1", b"k"), "no number"),
        ("a", encode("frob", 1), "unknown"),
    ],
    ids=range(8),
)
async def test_nonsense_ends_the_connection_with_the_reason(tmp_path, tenant, data, reason):
    async with dataserver(tmp_path) as server, bare(server, tenant) as client:
        client.writer.write(data)
        status, text = await client.receive()
        assert (status, reason in text, await client.receive()) == ("error", True, None)


async def test_a_client_that_stops_short_is_dropped(tmp_path, monkeypatch):
    monkeypatch.setattr(session, "LOGIN_TICKS", 0)
    monkeypatch.setattr(session, "STUCK_TICKS", 0)
    monkeypatch.setattr("microfuge.dataserver.server.server.PERIOD_SECONDS", 0.3)
    async with dataserver(tmp_path) as server, bare(server, None) as mute:
        assert await mute.receive() == ["error", "no hello came"]
        monkeypatch.setattr(session, "LOGIN_TICKS", 1000)
        async with bare(server) as halting:
            halting.writer.write((1 << 20).to_bytes(4))
            assert "mid-frame" in (await halting.receive())[1]


async def test_damaged_requests_get_an_answer_and_leave_nothing_behind(tmp_path, caplog):
    rng = random.Random(1)
    async with dataserver(tmp_path) as server:
        for _ in range(600):
            fields = list(rng.choice(REQUESTS))
            at = rng.randrange(len(fields) + 1)
            fields[at : at + rng.randrange(2)] = rng.sample(ODD, rng.randrange(2))
            body = bytearray(msgpack.packb(fields))
            if rng.random() < 0.3:
                body[rng.randrange(len(body))] = rng.randrange(256)
            async with bare(server) as client:
                client.writer.write(framed(body))
                assert (await client.receive())[0] in ("ok", "failed", "error")
        state = server.node.tenants["a"]
        await until(lambda: state.connections == 0)
        assert (state.calls, state.held_bytes, caplog.text) == (0, 0, "")
        async with store_of(server) as store:
            await store.put(b"k", b"v")
            assert await store.get(b"k") == Record(b"v")
