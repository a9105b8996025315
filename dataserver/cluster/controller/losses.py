"""What `drain --lost` would give up, in words for the operator who must agree to it."""

import time
from collections import Counter

from microfuge.dataserver.cluster import retention
from microfuge.dataserver.cluster.controller.admin import Survey


def cost_of_losing(survey: Survey, node: str) -> list[str]:
    """A sentence for each fate that awaits partitions. It is empty if nothing is given up."""
    lost = {node} | {name for name, each in survey.draining.items() if each.lost}
    fates: Counter[str] = Counter()
    for number, partition in enumerate(survey.map.partitions):
        copies = [*partition.replicas, *(x.node for x in survey.map.outdated.get(number, ()))]
        if node in copies and lost.issuperset(partition.replicas):
            fates[_fate(survey, number, lost)] += 1
        elif node in partition.replicas and not survey.live & {*partition.replicas}:
            others = ", ".join(
                _named(survey, each) for each in sorted({*partition.replicas} - lost)
            )
            fates[f"will lose nothing, and wait for {others}"] += 1
    total = len(survey.map.partitions)
    return [f"{count} of {total} partitions {fate}." for fate, count in fates.most_common()]


def _fate(survey: Survey, number: int, lost: set[str]) -> str:
    live = {name: each for name, each in survey.registered.items() if name in survey.live}
    heir = retention.survivor(number, survey.map, live, lost)
    if heir is None or not heir.has_records:
        return "will LOSE EVERY RECORD, since no node that is up has a copy"
    since = "it was last in sync"
    if heir.in_sync_until is not None:
        since = time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(heir.in_sync_until))
    if heir.damaged:
        since += ", and what its corrupt files held"
    wait = "" if heir.node in live else " once it is up,"
    return f"will go on from {_named(survey, heir.node)},{wait} and LOSE THE WRITES since {since}"


def _named(survey: Survey, node: str) -> str:
    info = survey.map.nodes.get(node)
    return f"the node {node}" + (f" at {info.address}" if info else "")
