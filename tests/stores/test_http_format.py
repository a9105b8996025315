import re
from email.utils import formatdate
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
NOW = 1_800_000_000


def date(offset_s):
    return formatdate(NOW + offset_s, usegmt=True)


def ttl_of(headers):
    return parse_ttl(headers.get, NOW)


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
    assert ttl_of({"Cache-Control": cache_control, "Age": age}) == ttl


@pytest.mark.parametrize(
    ("headers", "ttl"),
    [
        ({"Cache-Control": "private, max-age=60"}, 0),
        ({"Cache-Control": "max-age=60", "Vary": "Accept, *"}, 0),
        ({"Cache-Control": "max-age=60", "Vary": "Accept"}, 60),
        ({"Cache-Control": "max-age=60", "Expires": "0"}, 60),
        ({"Expires": "0"}, 0),
        ({"Expires": ""}, 0),
        ({"Expires": date(-1)}, 0),
        ({"Expires": date(60)}, 60),
        ({"Expires": date(60), "Date": date(0), "Age": "15"}, 45),
        ({"Expires": date(60), "Date": date(50)}, 10),
        ({"Expires": date(-10), "Date": date(-70)}, 0),
        ({"Expires": "Fri, 31 Dec 9999 23:59:59 GMT"}, MAX_TTL_SECONDS),
    ],
)
def test_a_reply_is_kept_no_longer_than_a_shared_cache_may(headers, ttl):
    assert ttl_of(headers) == ttl


@seeded
@given(headers, headers)
def test_any_headers_give_a_usable_expiry(cache_control, age):
    ttl = ttl_of({"Cache-Control": cache_control, "Age": age, "Expires": age})
    assert ttl is None or 0 <= ttl <= MAX_TTL_SECONDS
    assert ttl_of({"Cache-Control": "no-store, " + cache_control, "Age": age}) == 0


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
