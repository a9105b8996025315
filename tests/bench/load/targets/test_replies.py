import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from microfuge.bench.load.targets.replies import Reply, ReplyParser

STREAM = (
    b"VA 4 O1\r\nEN\r\n\r\nEN O2\r\nVALUE a 0 1\r\nx\r\nVALUE b 0 0\r\n\r\nEND\r\n"
    b"STAT pid 7\r\nEND\r\nSERVER_ERROR rejected deadline O3\r\n"
)
REPLIES = [
    Reply([b"VA", b"4", b"O1"], [b"EN\r\n"]),
    Reply([b"EN", b"O2"], []),
    Reply([b"END"], [b"x", b""]),
    Reply([b"END"], [b"pid 7"]),
    Reply([b"SERVER_ERROR", b"rejected", b"deadline", b"O3"], []),
]


@given(st.lists(st.integers(0, len(STREAM))).map(sorted))
def test_replies_do_not_depend_on_how_the_bytes_are_split(cuts):
    parser = ReplyParser()
    pieces = (STREAM[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True))
    assert [reply for piece in pieces for reply in parser.feed(piece)] == REPLIES


@pytest.mark.parametrize(
    "data", [b"VA\r\n", b"VA -1\r\n", b"VA 99999999999\r\n", b"VA 1\r\nxyz", b"x" * 9000], ids=len
)
def test_a_broken_reply_is_refused(data):
    with pytest.raises(ValueError):
        ReplyParser().feed(data)


@given(st.lists(st.sampled_from([b"VA", b"VALUE", b"STAT", b" ", b"1", b"\r\n", b"\xff"])))
def test_any_bytes_give_replies_or_a_refusal(pieces):
    with contextlib.suppress(ValueError):
        assert all(reply.words for reply in ReplyParser().feed(b"".join(pieces)))
