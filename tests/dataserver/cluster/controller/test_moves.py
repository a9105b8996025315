from collections import Counter

from hypothesis import given, settings
from hypothesis import strategies as st

from microfuge.dataserver.cluster import state
from microfuge.dataserver.cluster.controller.moves import MAX_COPIES, Facts, advance
from microfuge.dataserver.cluster.controller.roster import Roster
from microfuge.dataserver.cluster.etcd.client import Entry
from microfuge.dataserver.cluster.policy.planner import Planner
from microfuge.dataserver.cluster.state import FENCE_SECONDS, Note, Partition

NODES = "abcde"
some_faults = st.frozensets(st.sampled_from(["full", "failing", "corrupt"]), min_size=1)
some_nodes = st.sets(st.sampled_from(NODES))


def honest_notes(partitions):
    for number, each in enumerate(partitions):
        if each.joining:
            yield Note(number, each.epoch, "copied", each.joining)
        if each.successor:
            yield Note(number, each.epoch, "yielded", each.primary)
        yield from (Note(number, each.epoch, "left", node) for node in each.leaving)


@settings(max_examples=50)
@given(st.data())
def test_every_step_keeps_the_safety_rules_and_calm_brings_rest(data):
    partitions = (Partition(1, ("a",)),) * 3
    for _ in range(12):
        live = data.draw(some_nodes)
        notes = {note for note in honest_notes(partitions) if data.draw(st.booleans())}
        notes |= {Note(0, partitions[0].epoch, "failed", node) for node in data.draw(some_nodes)}
        notes |= {Note(1, partitions[1].epoch - 1, "copied", node) for node in NODES}
        faults = data.draw(st.dictionaries(st.sampled_from(NODES), some_faults, max_size=3))
        damaged = {(2, node) for node, each in faults.items() if "corrupt" in each}
        facts = Facts(live, data.draw(some_nodes) - live, notes, faults=faults, damaged=damaged)
        targets = Planner().place(
            [each.target for each in partitions], data.draw(some_nodes) or "a", 3
        )
        before, partitions = partitions, advance(partitions, targets, facts)
        for number, (old, new) in enumerate(zip(before, partitions, strict=True)):
            assert new.primary in old.replicas
            assert new.primary not in new.leaving
            assert new.epoch == old.epoch + (new[1:4] != old[1:4])
            for node in {*new.replicas} - {*old.replicas}:
                assert (number, old.epoch, "copied", node) in notes
            for node in {*old.replicas} - {*new.replicas}:
                assert node in facts.fenced or (number, old.epoch, "left", node) in notes
    for _ in range(12):
        facts = Facts({*NODES}, set(), {*honest_notes(partitions)})
        partitions = advance(partitions, targets, facts)
    assert all(each.at_rest for each in partitions)


def test_a_replica_leaves_only_once_its_replacement_is_in_sync():
    partitions, counts = (Partition(1, ("a", "b")),), []
    while not partitions[0].at_rest:
        facts = Facts({*NODES}, set(), {*honest_notes(partitions)})
        partitions = advance(partitions, [("c", "d")], facts)
        counts.append(len(partitions[0].readers))
    assert min(counts) == counts[-1] == 2


def test_the_last_replicas_are_waited_for_unless_they_are_given_up():
    old = Partition(5, ("a", "b"))
    facts = Facts({"c"}, {"a", "b"}, lost={"a"}, survivors={0: "c"})
    assert advance([old], [("c",)], facts)[0][:2] == old[:2]
    assert advance([old], [("c",)], facts._replace(lost={"a", "b"}))[0][:2] == (6, ("c",))


def test_nodes_that_are_all_corrupt_in_different_places_are_repaired_in_turn():
    partitions, target = (Partition(1, ("a", "b", "c")),) * 3, [("a", "b", "c")] * 3
    damaged = {(0, "a"), (1, "b"), (2, "c")}
    for _ in range(40):
        faults = {node: frozenset({"corrupt"}) for _, node in damaged}
        facts = Facts({*"abc"}, set(), {*honest_notes(partitions)}, faults=faults, damaged=damaged)
        partitions = advance(partitions, target, facts)
        for number, each in enumerate(partitions):
            assert (number, each.primary) not in damaged
        damaged = {(n, x) for n, x in damaged if any(x in each.replicas for each in partitions)}
    assert not damaged
    assert all(each.at_rest for each in partitions)


def test_few_copies_run_at_once_and_the_barest_partitions_go_first():
    partitions = [Partition(1, ("a", "b"))] * 20 + [Partition(1, ("a",))]
    after = advance(partitions, [("a", "b", "c")] * 21, Facts({*NODES}, set()))
    assert sum(bool(each.joining) for each in after) == MAX_COPIES
    assert after[-1].joining


@given(st.integers(1, 64), st.integers(1, 9), st.integers(1, 4))
def test_a_layout_is_even_and_a_new_node_takes_only_its_part(count, nodes, replicas):
    names = [f"n{number}" for number in range(nodes)]
    before = Planner().place([()] * count, names, replicas)
    assert Planner().place(before, names, replicas) == before
    after = Planner().place(before, [*names, "new"], replicas)
    assert {len({*each}) for each in after} == {min(replicas, nodes + 1)}
    load = Counter(node for each in after for node in each)
    assert max(load.values()) - min(load[node] for node in [*names, "new"]) <= 1
    moved = sum(len({*new} - {*old}) for old, new in zip(before, after, strict=True))
    assert moved == load["new"]


def test_a_node_is_fenced_only_a_while_after_it_could_last_have_been_a_member():
    def registered(revision):
        return {"nodes/a": Entry(state.Registration(address="h:1").encode(), 1, revision)}

    roster = Roster(replace_after=60)
    for revision, now, fenced, eligible in [
        (1, 100, set(), {"a"}),
        (1, 100 + FENCE_SECONDS, {"a"}, {"a"}),
        (2, 110, set(), {"a"}),  # It came and went unseen.
        (2, 170, {"a"}, set()),
    ]:
        roster.observe(registered(revision), now)
        assert (roster.facts.fenced, roster.eligible) == (fenced, eligible)
