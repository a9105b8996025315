"""Runs the planner on the reports in etcd, and encodes the shares that come of it."""

import gc
from collections.abc import Mapping

from microfuge.dataserver.cluster import state
from microfuge.dataserver.cluster.etcd.client import Entry
from microfuge.dataserver.cluster.policy import planner
from microfuge.dataserver.cluster.policy.demand import NodeLoad
from microfuge.dataserver.cluster.state import ClusterMap, Report, Shares, rounded
from microfuge.dataserver.policy.provision import TenantQuota


class Sharing:
    def __init__(self, policy: planner.Planner, tenants: Mapping[str, TenantQuota]) -> None:
        self.planner = policy
        self.tenants = tenants
        self.period = planner.PERIOD_SECONDS

    def round(self, entries: Mapping[str, Entry], seconds: float) -> dict[str, bytes]:
        """Return what each node's entry in etcd should be."""
        gc.disable()  # A round makes no cycles, and looking for them would be a fifth of its time.
        try:
            return self._plan(entries, seconds)
        finally:
            gc.enable()

    def _plan(self, entries: Mapping[str, Entry], seconds: float) -> dict[str, bytes]:
        if (current := ClusterMap.at(state.MAP, entries)) is None:
            return {}
        tenants = self.tenants
        reports = Report.under(state.REPORTS, entries)
        self.planner.spaces = {node: each.space for node, each in reports.items() if each.space}
        loads = {
            node: NodeLoad(report.capacity, report.reads, report.writes, report.queued)
            for node, report in reports.items()
        }
        layout = [partition.readers for partition in current.partitions]
        divided = self.planner.divide(tenants, loads, layout, seconds)
        while_empty = {name: TenantQuota(terms.weight) for name, terms in tenants.items()}
        period = self.period = planner.period_of(len(tenants), len(current.nodes))
        return {
            node: _encoded(divided[node], self.planner.spare[node], period)
            if node in divided
            else _encoded(while_empty, 0, period)
            for node in current.nodes
        }


def _encoded(tenants: Mapping[str, TenantQuota], spare: float, period: float) -> bytes:
    brief = {
        name: (rounded(weight), gets and rounded(gets), puts and rounded(puts))
        for name, (weight, gets, puts) in tenants.items()
    }
    return Shares.model_construct(tenants=brief, spare=rounded(spare), period=period).encode()
