import itertools
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.dataserver.cluster.faults.history import FAILED, OK, UNKNOWN, Call, check


def put(value, began, ended, outcome=OK):
    return Call("k", "put", began, ended, outcome, new=value)


def get(value, began, ended):
    return Call("k", "get", began, ended, result=value)


def swap(old, new, began, ended, result=True):
    return Call("k", "swap", began, ended, result=result, old=old, new=new)


@pytest.mark.parametrize(
    ("calls", "allowed"),
    [
        ([put("a", 0, 1), get("a", 2, 3)], True),
        ([put("a", 0, 1), get(None, 2, 3)], False),
        ([put("a", 0, 9), get(None, 1, 2), get("a", 3, 4)], True),
        ([put("a", 0, 9), get("a", 1, 2), get(None, 3, 4)], False),
        ([put("a", 0, 1, UNKNOWN), get(None, 2, 3), get("a", 4, 5)], True),
        ([put("a", 0, 1, UNKNOWN), get("a", 2, 3), put("b", 4, 5), get("a", 6, 7)], False),
        ([put("a", 0, 1, FAILED), get("a", 2, 3)], False),
        ([swap(None, "a", 0, 2), swap(None, "b", 1, 3, False)], True),
        ([swap(None, "a", 0, 2), swap(None, "b", 1, 3)], False),
        ([put("a", 0, 1), Call("k", "delete", 2, 3, result=False)], False),
    ],
)
def test_histories(calls, allowed):
    assert (not check(calls)) == allowed


@st.composite
def any_call(draw):
    kind, values = draw(st.sampled_from(["get", "put", "delete", "swap"])), st.sampled_from("ab")
    began, old = draw(st.integers(0, 6)), draw(st.none() | values)
    outcome = OK if kind == "get" else draw(st.sampled_from([OK, OK, UNKNOWN]))
    result = {"get": old, "put": None}.get(kind, draw(st.booleans()) if outcome == OK else None)
    new = draw(values) if kind in ("put", "swap") else None
    return Call("k", kind, began, began + draw(st.integers(0, 3)) + 0.5, outcome, result, new, old)


def explains(order):
    value, latest_start = None, -math.inf
    for call in order:
        latest_start = max(latest_start, call.began)
        results = {
            "get": value,
            "put": None,
            "delete": value is not None,
            "swap": value == call.old,
        }
        if call.outcome == OK and (call.ended < latest_start or call.result != results[call.kind]):
            return False
        if call.kind == "put" or (call.kind != "get" and results[call.kind]):
            value = call.new
    return True


@settings(max_examples=200)
@given(st.lists(any_call(), max_size=5))
def test_the_checker_agrees_with_trying_every_order(calls):
    assert (not check(calls)) == any(map(explains, itertools.permutations(calls)))
