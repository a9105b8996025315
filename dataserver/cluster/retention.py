"""The one rule for deleting data, and every decision that rests on it.

No copy of a record is deleted unless its partition is whole elsewhere, or an operator who was told
what it costs has said so. A copy can go in four ways, and each calls `log_deletion`:

- A node deletes a partition that has moved away: `is_whole_without`.
- A replica that catches up deletes what its primary lacks. A primary in sync lacks only what
  clients deleted. One that is not in sync leads only after `drain --lost`: `survivor`.
- The scrub overwrites a replica that the others outvote: `verdict`.
- A node cuts the unreadable blocks out of a LevelDB: `may_repair`.
"""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence, Set
from typing import NamedTuple

from microfuge.core.settings.cluster import MAX_REPLICAS
from microfuge.dataserver.cluster.state import ClusterMap, Member, OutdatedCopy, Registration
from microfuge.dataserver.wire import CORRUPT

NO_RECORDS, UNKNOWN_EPOCH = -1, 0

log = logging.getLogger(__name__)


def log_deletion(what: str, reason: str) -> None:
    log.warning("deleted %s: %s", what, reason)


def is_whole_without(
    node: str, number: int, current: ClusterMap, members: Mapping[str, Member]
) -> bool:
    """The members count too, since with no controller the map goes on calling dead nodes up."""
    partition = current.partitions[number]
    return (
        current.health(partition) == "whole"
        and not partition.involves(node)
        and all(each in members and members[each].is_sound for each in partition.replicas)
    )


def may_repair(node: str, current: ClusterMap) -> bool:
    """A repair can bring back old values, so the node must then be compared in every partition.

    The controller must have heard of the damage, or it could take this for the best survivor.
    """
    is_needed = any(node in (*each.replicas, each.joining) for each in current.partitions)
    return CORRUPT in current.faults.get(node, ()) and not is_needed


def outdated_copies(
    old: ClusterMap, new: ClusterMap, given_up: Set[str], unix_time: int
) -> dict[int, tuple[OutdatedCopy, ...]]:
    """For the map `new`. They are forgotten once the partition is whole, since they may then go."""
    found, corrupt = {}, {node for node, faults in new.faults.items() if CORRUPT in faults}
    for number, (before, after) in enumerate(zip(old.partitions, new.partitions, strict=True)):
        copies = [OutdatedCopy(node, unix_time) for node in before.replicas]
        copies += old.outdated.get(number, ())
        copies = [x for x in copies if x.node not in after.replicas and x.node not in given_up]
        copies = [x._replace(damaged=x.damaged or x.node in corrupt) for x in copies]
        copies.sort(key=lambda each: each.damaged)
        if copies and new.health(after) != "whole":
            found[number] = tuple(copies[:MAX_REPLICAS])
    return found


class Survivor(NamedTuple):
    node: str
    has_records: bool = True
    in_sync_until: int | None = None
    damaged: bool = False


def survivor(
    number: int, current: ClusterMap, live: Mapping[str, Registration], lost: Set[str]
) -> Survivor | None:
    """Who leads a partition whose replicas in sync are all lost. If it is down, it is waited for.

    That is the node that was in sync last, and has not been damaged. A map from an earlier release
    does not say, and then it is the node with records that had seen the latest epoch at its start.
    """
    for copy in current.outdated.get(number, ()):
        if copy.node not in lost:
            return Survivor(copy.node, True, copy.in_sync_until, copy.damaged)

    def epoch(node: str) -> int:
        held = live[node].held
        return UNKNOWN_EPOCH if held is None else held.get(number, NO_RECORDS)

    target = current.partitions[number].target
    best = max(sorted(live), key=lambda node: (epoch(node), node in target), default=None)
    return None if best is None else Survivor(best, epoch(best) != NO_RECORDS)


def verdict(readable: Sequence[bytes | None], replicas: int, is_whole: bool) -> list[bytes | None]:
    """What all the replicas should have for a key, or an empty list if that cannot be known.

    `readable` leaves out the copies that fail their checksum, which are no loss to overwrite.
    """
    return [
        data
        for data, votes in Counter(readable).items()
        if votes == len(readable) or (is_whole and 2 * votes > replicas)
    ]
