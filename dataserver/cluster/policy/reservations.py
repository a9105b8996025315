"""A tenant's reserved rates, divided among the nodes by where its demand lies.

Libra keeps a node's reservations and leaves their division to a policy above it. Ours gives each
partition its part of the tenant's requests. A partition's GETs are split evenly among its replicas,
and every replica reserves all of its PUTs, since each of them writes.
"""

from microfuge.dataserver.cluster.policy.arrays import Floats
from microfuge.dataserver.cluster.policy.traffic import Traffic

EVEN_PART = 0.02
"""Spread over all partitions, so that no node is left with none."""
EVEN_RATE = 0.1
"""Requests a second. Far fewer say nothing of where the next will fall."""


def by_partition(reserved: Floats, traffic: Traffic) -> Floats:
    """Divide each tenant's reserved rate among the partitions."""
    units = traffic.units
    known = units.sum(axis=1, keepdims=True)
    total = known / (1 - EVEN_PART) + EVEN_RATE
    parts: Floats = (units + (total - known) / units.shape[1]) / total
    return parts * reserved[:, None]
