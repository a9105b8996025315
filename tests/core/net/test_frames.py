import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from microfuge.core.net.frames import Decoder, ProtocolError, encode

fields = st.none() | st.booleans() | st.integers(-(2**63), 2**63) | st.text() | st.binary()


@given(st.lists(st.tuples(st.text(), fields, fields), max_size=5), st.integers(1, 50))
def test_messages_survive_any_split(messages, step):
    data, decoder, found = b"".join(encode(*each) for each in messages), Decoder(1 << 20), []
    for start in range(0, len(data), step):
        decoder.feed(data[start : start + step])
        found += map(tuple, decoder)
    assert found == messages


@given(st.binary(max_size=40))
def test_any_body_is_a_named_message_or_a_protocol_error(body):
    decoder = Decoder(100)
    decoder.feed(len(body).to_bytes(4) + body)
    with contextlib.suppress(ProtocolError):
        [[name, *_]] = decoder
        assert isinstance(name, str)


def test_an_oversized_frame_is_refused_before_its_body_comes():
    decoder = Decoder(100)
    decoder.feed((101).to_bytes(4))
    with pytest.raises(ProtocolError, match="larger than 100"):
        list(decoder)
