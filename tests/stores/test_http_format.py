import re
from urllib.parse import unquote_to_bytes

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from microfuge.core.errors import StoreError
from microfuge.core.record import MAX_TTL_SECONDS
from microfuge.stores.http_format import parse_flags, parse_ttl, path_segment

seeded = settings(derandomize=True, max_examples=100, deadline=None, database=None)
pieces = st.sampled_from(["max-age", "s-maxage", "=", ",", " ", '"', "\\", "-", "0", "60", "²"])
headers = st.lists(pieces).map("".join)


@pytest.mark.parametrize(
    ("cache_control", "age", "ttl"),
    [
        ("", "5", None),
        ("public", "", None),
        ("public, Max-Age=60", "", 60),
        ('max-age="60"', "10", 50),
        ("max-age=60", "90", 0),
        ("max-age=60", "10, 20", 50),
        ("max-age=60", "soon", 60),
        ("max-age=60, s-maxage=90", "", 90),
        ("max-age=60, max-age=5", "", 5),
        ("max-age=60, no-store", "", 0),
        ("no-cache", "", 0),
        ('x="a, no-store, max-age=1", max-age=60', "", 60),
        ("max-age=-1", "", 0),
        ("max-age", "", 0),
        pytest.param("max-age=" + "9" * 5000, "", MAX_TTL_SECONDS, id="huge"),
    ],
)
def test_expiry_is_the_freshness_left(cache_control, age, ttl):
    assert parse_ttl(cache_control, age) == ttl


@seeded
@given(headers, headers)
def test_any_headers_give_a_usable_expiry(cache_control, age):
    ttl = parse_ttl(cache_control, age)
    assert ttl is None or 0 <= ttl <= MAX_TTL_SECONDS
    assert parse_ttl("no-store, " + cache_control, age) == 0


@pytest.mark.parametrize("header", ["-1", "4294967296", "1,1", "0x1", "²", "1_0"])
def test_bad_flags_are_an_error(header):
    with pytest.raises(StoreError):
        parse_flags(header)


@seeded
@given(st.binary(min_size=1))
def test_a_key_is_one_segment_that_decodes_to_it(key):
    segment = path_segment(key)
    assert re.fullmatch(r"[\w.~%-]+", segment, re.ASCII)
    assert unquote_to_bytes(segment) == key
