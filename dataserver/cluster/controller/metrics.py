"""A cluster's map, as its controller's metrics."""

from collections import Counter
from collections.abc import Iterator

from microfuge.core.metrics import Metric, Sample
from microfuge.dataserver.cluster.state import HEALTH, ClusterMap
from microfuge.dataserver.wire import DISK_FAULTS


def map_samples(current: ClusterMap) -> Iterator[Sample]:
    states = Counter(map(current.health, current.partitions))
    for state in HEALTH:
        yield Metric.CLUSTER_PARTITIONS.at(states[state], state=state)
    held = Counter(node for partition in current.partitions for node in partition.replicas)
    for node, info in current.nodes.items():
        yield Metric.CLUSTER_NODE_UP.at(info.up, node=node)
        yield Metric.CLUSTER_NODE_REPLICAS.at(held[node], node=node)
        for fault in DISK_FAULTS:
            has_it = fault in current.faults.get(node, ())
            yield Metric.CLUSTER_NODE_DISK_FAULT.at(has_it, node=node, fault=fault)
