from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from microfuge.dataserver.cluster.policy.demand import Space
from microfuge.dataserver.cluster.policy.placement import PartitionLoad, Placement

FOUR = dict.fromkeys("abcd", 100.0)
NODES = st.sampled_from("abcdef")
LOADS = st.builds(PartitionLoad, *[st.integers(0, 150)] * 2, *[st.integers(0, 40)] * 2)


def copies(before, after):
    return sum(len({*new} - {*old}) for old, new in zip(before, after, strict=True))


def relieved(layout, loads, capacities=FOUR, most_replicas=1):
    placement = Placement(layout, loads, capacities)
    placement.relieve(capacities, most_replicas)
    return placement


def idle(layout, nodes, replicas):
    placement = Placement(layout, [PartitionLoad()] * len(layout), dict.fromkeys(nodes, 1))
    placement.complete(replicas)
    placement.fill_sparse_nodes()
    return placement.layout


@given(
    st.lists(st.tuples(st.lists(NODES, unique=True, max_size=3), LOADS), min_size=1, max_size=20),
    st.dictionaries(NODES, st.integers(50, 500), min_size=1),
    st.integers(1, 3),
)
def test_any_layout_is_made_whole_and_then_left_alone(partitions, capacities, replicas):
    layout, loads = zip(*partitions, strict=True)
    placement = Placement(layout, loads, capacities)
    placement.complete(replicas)
    for _ in range(6):
        before = list(placement.layout)
        placement.relieve(capacities, 4)
        placement.fill_sparse_nodes()
    assert placement.layout == before
    for nodes in placement.layout:
        assert min(replicas, len(capacities)) <= len(nodes) == len({*nodes} & {*capacities}) <= 4


def test_the_thesis_example_is_mended_by_one_move():
    layout = [("a",), ("b",), ("a",), ("b",)] * 2
    placement = relieved(
        layout, [PartitionLoad(n) for n in (40, 30, 20, 10)] * 2, {"a": 100, "b": 100}
    )
    assert copies(layout, placement.layout) == 1
    assert placement.pressure("a") == placement.pressure("b") < 1


def test_an_uneven_layout_that_fits_is_not_touched():
    layout = [("a",)] * 10
    assert relieved(layout, [PartitionLoad(10.4)] * 10).layout == layout


def test_load_is_packed_by_capacity():
    placement = relieved([("a",)] * 40, [PartitionLoad(10)] * 40, {"a": 100, "b": 300})
    assert Counter(placement.layout) == {("a",): 10, ("b",): 30}


def test_a_partition_too_hot_for_a_node_gets_replicas_unless_it_is_written():
    assert len(relieved([("a",)], [PartitionLoad(reads=280)], most_replicas=4).layout[0]) == 3
    assert relieved([("a",)], [PartitionLoad(writes=280)], most_replicas=4).layout == [("a",)]


def test_an_extra_replica_is_spare_once_its_partition_has_cooled():
    placement = Placement(
        [("a", "b")] * 2 + [("c",)], [PartitionLoad(20), PartitionLoad(5), PartitionLoad()], FOUR
    )
    assert placement.cooled(replicas=1) == {1}
    placement.drop_replica(1)
    assert placement.layout[1] == ("a",)


def test_an_overbooked_node_gives_up_a_partition_though_it_is_idle():
    layout = [("a",)] * 3
    placement = relieved(layout, [PartitionLoad(booked_writes=40)] * 3)
    assert copies(layout, placement.layout) == 1
    assert max(map(placement.pressure, FOUR)) < 1


@given(st.integers(3, 12), st.sampled_from([16, 64, 256]))
def test_a_new_node_gets_its_part_and_nothing_else_moves(count, partitions):
    nodes = [f"n{number}" for number in range(count + 1)]
    before = idle([()] * partitions, nodes[:-1], 3)
    after = idle(before, nodes, 3)
    held = Counter(node for each in after for node in each)
    assert max(held.values()) - min(held.values()) <= 1
    assert copies(before, after) == held[nodes[-1]] > 0


def test_only_a_lost_nodes_replicas_are_copied():
    before = idle([()] * 64, "abcde", 3)
    assert copies(before, idle(before, "abcd", 3)) == sum("e" in each for each in before)


def on_disks(layout, usable, size=10):
    spaces = {}
    for node, most in usable.items():
        stored = {number: size for number, nodes in enumerate(layout) if node in nodes}
        spaces[node] = Space(most - sum(stored.values()), stored)
    placement = Placement(layout, [PartitionLoad()] * len(layout), dict.fromkeys(usable, 1), spaces)
    placement.complete(1)
    placement.relieve_disks()
    placement.fill_sparse_nodes()
    return Counter(node for nodes in placement.layout for node in nodes)


def test_a_node_takes_and_keeps_only_the_bytes_that_it_has_room_for():
    assert on_disks([("a",)] * 12, {"a": 1000, "small": 50}) == {"a": 9, "small": 3}
    halves = [("a",), ("small",)] * 6
    assert on_disks(halves, {"a": 1000, "small": 75}) == {"a": 6, "small": 6}
    assert on_disks(halves, {"a": 1000, "small": 65}) == {"a": 8, "small": 4}
    assert on_disks(halves, {"a": 1000, "small": -5}) == {"a": 12}
    assert on_disks(halves, {"a": 61, "small": 61}) == {"a": 6, "small": 6}
