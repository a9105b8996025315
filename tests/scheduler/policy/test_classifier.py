import math
import uuid
from hashlib import md5, sha1
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from microfuge.scheduler.policy import classifier
from microfuge.scheduler.policy.classifier import UNCLASSED, Classifier

WORDS = ["".join(Random(n).choices("ghijklmnopqrstuvwxyz", k=7)) for n in range(300)]


def last_name(make, budget=0.02, prefixes=()):
    own = Classifier(prefixes)
    return [own.classify(make(n).encode(), budget, 0) for n in range(300)][-1]


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda n: f":1:product:{n}", ":*:product:*"),
        (lambda n: f"user{n}", "user*"),
        (lambda n: f"user/{n:x}9f/cart", "user/*/cart"),
        (lambda n: f"user/{WORDS[n]}/cart", "user/*/cart"),
        (lambda n: f"day:2026-{n}-01:{n}", "day:*"),
        (lambda n: md5(b"%d" % n).hexdigest(), "* within 32ms"),
        (lambda n: "page:" + sha1(b"%d" % n).hexdigest(), "page:* within 32ms"),
        (lambda n: f"s:{uuid.UUID(int=Random(n).getrandbits(128))}", "s:* within 32ms"),
    ],
)
def test_a_class_is_the_shape_of_its_keys(make, name):
    assert last_name(make) == (name, True)


def test_the_longest_configured_prefix_wins():
    assert last_name(lambda n: f"a.b:{n}", prefixes=[b"", b"a", b"a.b", b"a.b:x"]).text == "a.b*"


def test_hashes_are_told_apart_by_their_deadlines():
    names = {
        last_name(lambda n: md5(b"%d" % n).hexdigest(), each) for each in (0.02, 0.1, math.inf)
    }
    assert len(names) == 3


def test_a_rare_kind_of_key_has_its_own_class_at_once_but_is_not_shown():
    own = Classifier()
    names = {own.classify(key, 1, 0) for key in [b"alice:1", b"bob:1"] * 100}
    assert names == {("alice:*", False), ("bob:*", False)}


def test_classes_are_bounded_and_idle_ones_make_way():
    own = Classifier()
    names = {own.classify(f"{w}:{n}".encode(), 1, 0).text for w in WORDS for n in range(20)}
    assert len(names) == classifier.MAX_FOUND + 1
    assert UNCLASSED.text in names
    assert own.classify(f"{WORDS[-1]}:1".encode(), 1, 1000).text == f"{WORDS[-1]}:*"


@given(st.lists(st.binary(min_size=1, max_size=250), max_size=30), st.floats(0, 1e5))
def test_any_key_gets_a_short_printable_name(keys, budget):
    own = Classifier([b"\xff", b"a"])
    for key in keys:
        name = own.classify(key, budget, 0).text
        assert name.isascii()
        assert name.isprintable()
        assert 0 < len(name) <= classifier.MAX_NAME_LENGTH
