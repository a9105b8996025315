import zlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from microfuge.core.errors import StoreError
from microfuge.dataserver.storage.record import Stored, decode, encode

seeded = settings(derandomize=True, max_examples=60, deadline=None, database=None)
keys = st.binary(max_size=40)
records = st.builds(Stored, st.binary(), st.integers(0, 2**32 - 1), st.integers(0, 2**64 - 1))


def sealed(key, body):
    return zlib.crc32(key + body).to_bytes(4) + body


def test_version_1_keeps_its_bytes():
    body = bytes.fromhex("01 00000007 00000000000003e8") + b"value"
    assert encode(b"k", Stored(b"value", 7, 1000)) == sealed(b"k", body)


@seeded
@given(keys, records)
def test_a_record_round_trips(key, stored):
    assert decode(key, encode(key, stored)) == stored


@seeded
@given(keys, records, st.integers(0), st.integers(1, 255))
def test_a_changed_byte_or_a_lost_tail_is_an_error(key, stored, place, mask):
    data = bytearray(encode(key, stored))
    place %= len(data)
    with pytest.raises(StoreError, match="corrupt"):
        decode(key, bytes(data[:place]))
    data[place] ^= mask
    with pytest.raises(StoreError, match="corrupt"):
        decode(key, bytes(data))


def test_a_record_under_another_key_is_an_error():
    with pytest.raises(StoreError, match="corrupt"):
        decode(b"b", encode(b"a", Stored(b"v")))


def test_a_newer_version_is_refused_by_name():
    with pytest.raises(StoreError, match="format version 2"):
        decode(b"k", sealed(b"k", b"\x02any layout"))
