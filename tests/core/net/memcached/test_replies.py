import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from microfuge.core.net.memcached.replies import BadReply, Parser

CASES = {
    b"VA 4 f7 c18446744073709551615 O3\r\nEN\r\n\r\n": (b"VA", b"EN\r\n", 7, 2**64 - 1, 3, True),
    b"VA 0 c2 W\r\n\r\n": (b"VA", b"", 0, 2, -1, False),
    b"VA 0 Z X\r\n\r\n": (b"VA", b"", 0, 0, -1, True),
    b"VALUE O1 5 1 9\r\nv\r\n": (b"VALUE", b"v", 5, 9, -1, True),
    b"EN O12\r\n": (b"EN", b"", 0, 0, 12, False),
    b"SERVER_ERROR rejected overload O4\r\n": (b"SERVER_ERROR", b"", 0, 0, 4, False),
    b"STAT a 1\r\nSTAT b 2\r\nEND\r\n": (b"END", b"STAT a 1\r\nSTAT b 2\r\n", 0, 0, -1, False),
    b"42\r\n": (b"42", b"", 0, 0, -1, False),
}


def parse(stream, step):
    parser = Parser()
    pieces = (stream[start : start + step] for start in range(0, len(stream), step))
    replies = [reply for piece in pieces for reply in parser.feed(piece)]
    return [(r.code, r.value, r.flags, r.cas, r.opaque, r.hit) for r in replies]


@given(st.lists(st.sampled_from(list(CASES))), st.integers(1, 200))
def test_where_the_stream_is_split_makes_no_difference(replies, step):
    assert parse(b"".join(replies), step) == [CASES[reply] for reply in replies]


@given(st.sampled_from(list(CASES)), st.integers(0, 40), st.binary(max_size=3))
def test_a_damaged_stream_is_read_the_same_whole_or_by_the_byte(reply, at, junk):
    outcomes = [None, None]
    for number, step in enumerate((1, 100)):
        with contextlib.suppress(BadReply):
            outcomes[number] = parse(reply[:at] + junk + reply[at + 1 :], step)
    assert outcomes[0] == outcomes[1]


@pytest.mark.parametrize(
    "stream",
    [
        b"\n",
        b"VA\r\n",
        b"VA -1\r\n",
        b"VA 1073741825\r\n",
        b"HD c18446744073709551616\r\n",
        b"x" * 8192,
    ],
    ids=range(6),
)
def test_what_cannot_be_followed_is_refused(stream):
    with pytest.raises(BadReply):
        Parser().feed(stream)
