"""Where demand falls, given where the replicas are. Every replica takes all of a write.

Pisces measures each tenant's rate at each node. But replica selection sends reads where the share
is, so that measure follows the shares and the shares follow it, and a light tenant's drift until it
starves. We measure partitions, which selection cannot change, and work out a split of their reads
that loads the nodes evenly. Selection then finds that split by itself.
"""

from collections.abc import Iterable

import numpy as np

from microfuge.dataserver.cluster.policy.arrays import Floats, numbered, ratio
from microfuge.dataserver.cluster.policy.demand import Layout

PASSES = 30
MOST_STEP = 2.0


def replicas_of(layout: Layout, nodes: Iterable[str]) -> Floats:
    """By partition and node: 1 where there is a replica. Writes times this are the nodes' loads."""
    columns = numbered(nodes)
    replicas = np.zeros((len(layout), len(columns)))
    for partition, holders in enumerate(layout):
        for node in holders:
            replicas[partition, columns[node]] = 1
    return replicas


def splits(appeal: Floats) -> Floats:
    """By partition and node: the part of its reads that goes there, in proportion to `appeal`."""
    return appeal * ratio(1, appeal.sum(axis=1, keepdims=True))


def balanced(replicas: Floats, reads: Floats, writes: Floats, capacities: Floats) -> Floats:
    """Splits that load the nodes evenly.

    By iterative scaling: a node's appeal is divided by how much fuller than average it is.
    """
    appeal, written = capacities, writes @ replicas
    for _ in range(PASSES):
        parts = splits(replicas * appeal)
        loads = reads @ parts + written
        if not (average := loads.sum() / capacities.sum()):
            break
        appeal = appeal / np.clip(loads / capacities / average, 1 / MOST_STEP, MOST_STEP)
    return parts
