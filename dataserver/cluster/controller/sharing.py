"""Runs the planner on the reports in etcd, and encodes the shares that come of it."""

from collections.abc import Mapping

import numpy as np

from microfuge.dataserver.cluster import packing, state
from microfuge.dataserver.cluster.etcd.client import Entry
from microfuge.dataserver.cluster.policy.arrays import Floats
from microfuge.dataserver.cluster.policy.planner import NodeTerms, Planner
from microfuge.dataserver.cluster.state import PROTOCOL, ClusterMap, Report, Shares, rounded
from microfuge.dataserver.policy.provision import TenantQuota

DIGITS = 4
POWERS = np.array([float(10**exponent) for exponent in range(23)])
"""Those of ten that are exact as floats, so that dividing by one gives a short decimal."""


class Sharing:
    def __init__(self, planner: Planner, tenants: Mapping[str, TenantQuota]) -> None:
        self.planner = planner
        self.tenants = tenants

    def round(self, entries: Mapping[str, Entry], seconds: float) -> dict[str, bytes]:
        """Return what each node's entry in etcd should be."""
        if (current := ClusterMap.at(state.MAP, entries)) is None:
            return {}
        tenants = self.tenants
        reports = Report.under(state.REPORTS, entries)
        self.planner.spaces = {node: each.space for node, each in reports.items() if each.space}
        loads = {node: report.load() for node, report in reports.items()}
        layout = [partition.readers for partition in current.partitions]
        divided = self.planner.divide(tenants, loads, layout, seconds)
        weights, nothing = [each.weight for each in tenants.values()], [0.0] * len(tenants)
        names, while_empty = list(tenants), NodeTerms(np.array([weights, nothing, nothing]), 0)
        return {
            node: _encoded(names, divided.get(node, while_empty), current.protocols.get(node, 1))
            for node in current.nodes
        }


def _encoded(tenants: list[str], terms: NodeTerms, protocol: int) -> bytes:
    columns = _rounded(terms.quotas).tolist()
    shares = Shares(tenants={}, spare=rounded(terms.spare), protocol=PROTOCOL)
    if state.is_packed(len(tenants), protocol):
        return shares.model_copy(update={"packed": packing.pack_quotas(tenants, columns)}).encode()
    plain = dict(zip(tenants, zip(*columns, strict=True), strict=True))
    return shares.model_copy(update={"tenants": plain}).encode()


def _rounded(figures: Floats) -> Floats:
    """As `state.rounded` does for one figure, but a large one keeps all of its whole part."""
    whole_digits = np.floor(np.log10(np.where(figures > 0, figures, 1))) + 1
    scales: Floats = POWERS.take(DIGITS - whole_digits.astype(int), mode="clip")
    return np.round(figures * scales) / scales
