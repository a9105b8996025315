import contextlib
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st
from redis import ResponseError

from microfuge.clients import open_store
from microfuge.core.errors import SettingsError, StoreError
from microfuge.core.units import Address
from microfuge.stores import redact
from microfuge.stores.redis.errors import refusal
from microfuge.stores.redis.slots import parse_slots
from microfuge.stores.redis.url import parse_url

ASKED = Address("seed", 1)
HOSTS = st.builds(Address, st.sampled_from(["a", "10.0.0.1", "::1"]), st.integers(1, 65535))


@given(st.lists(HOSTS, min_size=1, unique=True), st.text(min_size=1))
def test_seeds_and_password_are_told_apart(hosts, password):
    place = ",".join(map(str, hosts))
    url = f"redis+cluster://:{quote(password, safe=',:')}@{place}/0"
    parsed = parse_url(url)
    assert (parsed.hosts, parsed.options["password"]) == (hosts, password)
    assert redact(url) == f"redis+cluster://***@{place}/0"


@given(
    st.sampled_from(["redis://", "rediss+cluster://"]),
    st.lists(st.sampled_from([*"a1:,@/?#[]&", "%00", "?read_replicas=", "?ssl_keyfile="])),
)
def test_any_url_is_taken_or_refused_cleanly(scheme, pieces):
    with contextlib.suppress(SettingsError):
        assert open_store(scheme + "".join(pieces)).node(b"k")


def test_a_node_without_a_host_and_a_slot_without_a_node_fall_to_the_node_asked():
    slots = parse_slots([[1, 2, [b"A", 7, b"id", []], [None, 8], [b"", 9]]], ASKED)
    assert slots.primaries[:4] == [ASKED, Address("a", 7), Address("a", 7), ASKED]
    assert slots.replicas == {Address("a", 7): [Address("seed", 8), Address("seed", 9)]}


def test_a_replica_of_unknown_address_is_left_out():
    assert parse_slots([[0, 1, [b"a", 7], [b"?", 8]]], ASKED).nodes() == {Address("a", 7)}


LEAVES = st.none() | st.binary(max_size=2) | st.integers(-1, 17_000)


@given(LEAVES | st.lists(st.lists(LEAVES | st.lists(LEAVES, max_size=3), max_size=4), max_size=3))
def test_any_reply_is_a_whole_map_or_a_store_error(reply):
    with contextlib.suppress(StoreError):
        assert len(parse_slots(reply, ASKED).primaries) == 16384


@pytest.mark.parametrize(
    ("inner", "reason"),
    [
        ("-OOM command not allowed when used memory > 'maxmemory'.", "it is out of memory"),
        ("-NOREPLICAS Not enough good replicas to write.", "NOREPLICAS"),
        ("-READONLY You can't write against a read only replica.", "it is a read-only replica"),
        ("Wrong number of args calling Redis command From Lua script", None),
    ],
)
def test_a_refusal_is_found_inside_a_script_error_of_redis_6(inner, reason):
    wrapper = "Error running script (call to f_ac5b): @user_script:4: @user_script: 4: "
    assert refusal(ResponseError(wrapper + inner)) == reason
