import heapq
import itertools
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from microfuge.dataserver.cluster.policy.windows import MAX_WINDOW, QUEUED, Windows


def run(rates, in_flight, reads, delay=0.0):
    """Nodes serve one read at a time at these rates, and are `delay` away."""
    windows, nodes, numbers = Windows(), tuple(rates), itertools.count()
    free_at, ends, served = dict.fromkeys(rates, 0.0), [], Counter()

    def send(node, now):
        free_at[node] = max(free_at[node], now) + 1 / rates[node]
        heapq.heappush(ends, (free_at[node] + delay, now, node))

    def ask(now):
        if node := windows.choose(nodes):
            send(node, now)
        else:
            windows.wait(next(numbers), nodes)

    for _ in range(in_flight):
        ask(0)
    for _ in range(reads):
        now, sent_at, node = heapq.heappop(ends)
        served[node] += 1
        for _ in windows.end(node, now - sent_at, now):
            send(node, now)
        ask(now)
    return windows, {node: count / now for node, count in served.items()}


@pytest.mark.parametrize("in_flight", [12, 500])
def test_reads_follow_the_shares(in_flight):
    rates = {"a": 300, "b": 100, "c": 20}
    windows, served = run(rates, in_flight, 5000)
    assert served == pytest.approx(rates, rel=0.02)
    assert max(windows[node].in_flight for node in rates) < 2 * QUEUED


def test_windows_open_to_fill_a_long_link():
    rates = {"a": 5000, "b": 5000}
    assert run(rates, 2000, 40_000, delay=0.02)[1]["a"] > 0.9 * 5000


def test_a_stalled_node_is_sent_no_more():
    windows, chosen = Windows(), Counter()
    for now in range(100):
        chosen[node := windows.choose("abc")] += 1
        if node != "a":
            windows.end(node, 0.001, now)
    assert chosen == {"a": 1, "b": 50, "c": 49}


def test_reads_with_no_choice_never_wait_but_are_counted():
    windows = Windows()
    assert all(windows.choose("a") for _ in range(100))
    assert [windows.choose("ab") for _ in range(int(QUEUED) + 1)] == ["b"] * int(QUEUED) + [None]


@given(st.randoms(use_true_random=True), st.sampled_from([None, 0.0, 0.001, 5.0]))
def test_every_read_starts_once_on_one_of_its_nodes_or_is_withdrawn(random, latency):
    windows, waiting, flying = Windows(), {}, []

    def end_one():
        node = flying.pop(random.randrange(len(flying)))
        for read in windows.end(node, latency and latency * random.random(), 0):
            assert node in waiting.pop(read)
            flying.append(node)
        assert QUEUED <= windows[node].size <= MAX_WINDOW

    for read in range(200):
        nodes = random.sample("abcd", random.randint(1, 3))
        if node := windows.choose(nodes):
            flying.append(node)
        else:
            windows.wait(read, waiting.setdefault(read, nodes))
        if random.random() < 0.2:
            end_one()
        if waiting and random.random() < 0.1:
            windows.withdraw(*waiting.popitem())
    while flying:
        end_one()
    assert (waiting, windows.waiting) == ({}, 0)
    assert not any(windows[node].waiting or windows[node].in_flight for node in "abcd")
