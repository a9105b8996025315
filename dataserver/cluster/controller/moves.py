"""The controller's next step for each partition, towards its target.

These are PacificA's reconfigurations (Lin and others, 2008), and safety rests on three rules:

- A primary is chosen only from the replicas in sync, and the last of those is never dropped.
  The one exception is an operator's `drain --lost`.
- A node is added to them only on its primary's word, in this epoch, that it has everything.
- A replica is dropped only once it cannot be serving reads: it has said so, or it is fenced.
  PacificA needs no such rule, since only its primaries serve reads.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence, Set
from typing import NamedTuple

from microfuge.dataserver.cluster.state import UNSOUND, Note, Partition
from microfuge.dataserver.wire import CORRUPT, FAILING

MAX_COPIES = 4
"""To or from one node at a time."""


class Facts(NamedTuple):
    live: Set[str]
    fenced: Set[str]
    """Nodes whose right to serve reads has surely run out. A node may be in neither set."""
    notes: Set[Note] = frozenset()
    lost: Set[str] = frozenset()
    resting: Collection[tuple[int, str]] = ()
    """Partitions and nodes that have just failed together."""
    faults: Mapping[str, frozenset[str]] = {}
    """Of the disks of the live nodes that have any."""
    damaged: Collection[tuple[int, str]] = ()
    """Partitions, and the nodes that have met a corrupt file in them."""
    survivors: Mapping[int, str] = {}
    """Who would lead each partition whose replicas in sync are all lost."""

    def is_sound(self, node: str) -> bool:
        return node in self.live and UNSOUND.isdisjoint(self.faults.get(node, ()))

    def can_serve(self, number: int, node: str) -> bool:
        is_failing = FAILING in self.faults.get(node, ())
        return node in self.live and not is_failing and (number, node) not in self.damaged


def advance(
    partitions: Sequence[Partition], targets: Sequence[tuple[str, ...]], facts: Facts
) -> tuple[Partition, ...]:
    leads = Counter(each.primary for each in partitions)
    to_repair = _next_to_repair(partitions, facts)
    after = [
        _step(number, each._replace(target=target), facts, leads, to_repair)
        for number, (each, target) in enumerate(zip(partitions, targets, strict=True))
    ]
    _start_copies(after, facts)
    return tuple(
        new._replace(epoch=old.epoch + (_roles(new) != _roles(old)))
        for old, new in zip(partitions, after, strict=True)
    )


def _roles(partition: Partition) -> object:
    return partition.replicas, partition.leaving, partition.joining


def _next_to_repair(partitions: Sequence[Partition], facts: Facts) -> str | None:
    """A corrupt node must leave every partition to be repaired. One goes at a time, if it can."""

    def can_spare(node: str, number: int, each: Partition) -> bool:
        others = [other for other in each.readers if other != node]
        is_filling = any(
            n in facts.live and n not in (*facts.faults, *each.replicas) for n in each.target
        )
        # While another node catches up, this one is kept for what it can still serve.
        waits = is_filling and facts.can_serve(number, node) and node not in each.leaving
        return not waits and any(facts.can_serve(number, other) for other in others)

    held = {
        node: [(number, each) for number, each in enumerate(partitions) if node in each.replicas]
        for node, faults in facts.faults.items()
        if CORRUPT in faults
    }
    in_turn = sorted(held, key=lambda node: (sum(node in p.readers for _, p in held[node]), node))
    return next((n for n in in_turn if all(can_spare(n, *each) for each in held[n])), None)


def _step(
    number: int, old: Partition, facts: Facts, leads: Counter[str | None], to_repair: str | None
) -> Partition:
    def noted(kind: str, node: str | None) -> bool:
        return (number, old.epoch, kind, node) in facts.notes

    if not facts.live & {*old.replicas}:
        return _without_replicas(number, old, facts)
    replicas = [node for node in old.replicas if node not in facts.fenced]
    leaving = {node for node in replicas if node in old.leaving or noted("failed", node)}
    fit = {node for node in replicas if facts.can_serve(number, node) and node != to_repair}
    if fit - leaving:
        leaving |= {*replicas} & facts.live - fit

    primary = old.replicas[0]
    heirs = [node for node in replicas if node in facts.live]
    if primary in facts.fenced or primary in leaving:
        primary = min(
            heirs,
            key=lambda n: (
                n in leaving,
                n not in fit,
                n in facts.faults,
                n not in old.target,
                leads[n],
            ),
        )
    elif old.successor in heirs and old.successor not in leaving and noted("yielded", primary):
        primary = old.successor
    leads.update([primary])
    leads.subtract([old.primary])
    leaving.discard(primary)
    followers = [node for node in replicas if node != primary and not noted("left", node)]

    joining = old.joining
    if (
        not joining
        or not facts.is_sound(joining)
        or joining not in old.target
        or noted("failed", joining)
    ):
        joining = None
    elif noted("copied", joining):
        followers, joining = [*followers, joining], None

    sound = {primary, *followers} & facts.live - leaving
    if old.target and sound >= {*old.target}:
        leaving |= {*followers} - {*old.target}
    wanted = old.target[0] if old.target else primary
    return old._replace(
        replicas=(primary, *followers),
        leaving=tuple(node for node in followers if node in leaving),
        joining=joining,
        successor=wanted if wanted != primary and wanted in sound - facts.faults.keys() else None,
    )


def _without_replicas(number: int, old: Partition, facts: Facts) -> Partition:
    """Wait for one to return, unless the operator has given them all up."""
    heir = facts.survivors.get(number)
    if heir and heir in facts.live and {*old.replicas} <= facts.lost & facts.fenced:
        return Partition(old.epoch, (heir,), target=old.target)
    return old._replace(joining=None, successor=None)


def _start_copies(partitions: list[Partition], facts: Facts) -> None:
    busy = Counter(n for each in partitions if each.joining for n in (each.primary, each.joining))
    for number, each in sorted(enumerate(partitions), key=lambda pair: len(pair[1].replicas)):
        if each.joining or each.primary not in facts.live or busy[each.primary] >= MAX_COPIES:
            continue
        for node in each.target:
            ready = facts.is_sound(node) and (number, node) not in facts.resting
            if ready and node not in each.replicas and busy[node] < MAX_COPIES:
                partitions[number] = each._replace(joining=node)
                busy.update((each.primary, node))
                break
