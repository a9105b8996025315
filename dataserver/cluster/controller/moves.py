"""The controller's next step for each partition, towards its target.

These are PacificA's reconfigurations (Lin and others, 2008), and safety rests on three rules:

- A primary is chosen only from the replicas in sync, and the last of those is never dropped.
- A node is added to them only on its primary's word, in this epoch, that it has everything.
- A replica is dropped only once it cannot be serving reads: it has said so, or it is fenced.
  PacificA needs no such rule, since only its primaries serve reads.
"""

from collections import Counter
from collections.abc import Collection, Sequence, Set
from typing import NamedTuple

from microfuge.dataserver.cluster.state import Note, Partition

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


def advance(
    partitions: Sequence[Partition], targets: Sequence[tuple[str, ...]], facts: Facts
) -> tuple[Partition, ...]:
    leads = Counter(each.primary for each in partitions)
    after = [
        _step(number, each._replace(target=target), facts, leads)
        for number, (each, target) in enumerate(zip(partitions, targets, strict=True))
    ]
    _start_copies(after, facts)
    return tuple(
        new._replace(epoch=old.epoch + (_roles(new) != _roles(old)))
        for old, new in zip(partitions, after, strict=True)
    )


def _roles(partition: Partition) -> object:
    return partition.replicas, partition.leaving, partition.joining


def _step(number: int, old: Partition, facts: Facts, leads: Counter[str | None]) -> Partition:
    def noted(kind: str, node: str | None) -> bool:
        return (number, old.epoch, kind, node) in facts.notes

    if not facts.live & {*old.replicas}:
        return _without_replicas(old, facts)
    replicas = [node for node in old.replicas if node not in facts.fenced]
    leaving = {node for node in replicas if node in old.leaving or noted("failed", node)}

    primary = old.replicas[0]
    heirs = [node for node in replicas if node in facts.live]
    if primary in facts.fenced or primary in leaving:
        primary = min(heirs, key=lambda n: (n in leaving, n not in old.target, leads[n]))
    elif old.successor in heirs and old.successor not in leaving and noted("yielded", primary):
        primary = old.successor
    leads.update([primary])
    leads.subtract([old.primary])
    leaving.discard(primary)
    followers = [node for node in replicas if node != primary and not noted("left", node)]

    joining = old.joining
    if joining not in facts.live or joining not in old.target or noted("failed", joining):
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
        successor=wanted if wanted != primary and wanted in sound else None,
    )


def _without_replicas(old: Partition, facts: Facts) -> Partition:
    """Wait for one to return, unless the operator has given them all up."""
    heirs = [node for node in old.target if node in facts.live]
    if old.replicas and heirs and {*old.replicas} <= facts.lost & facts.fenced:
        return Partition(old.epoch, (heirs[0],), target=old.target)
    return old._replace(joining=None, successor=None)


def _start_copies(partitions: list[Partition], facts: Facts) -> None:
    busy = Counter(n for each in partitions if each.joining for n in (each.primary, each.joining))
    for number, each in sorted(enumerate(partitions), key=lambda pair: len(pair[1].replicas)):
        if each.joining or each.primary not in facts.live or busy[each.primary] >= MAX_COPIES:
            continue
        for node in each.target:
            ready = node in facts.live and (number, node) not in facts.resting
            if ready and node not in each.replicas and busy[node] < MAX_COPIES:
                partitions[number] = each._replace(joining=node)
                busy.update((each.primary, node))
                break
