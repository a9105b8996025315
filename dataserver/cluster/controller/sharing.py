"""Runs the planner on the reports in etcd. A standby does so too, and is ready to take over."""

import asyncio
import contextlib
import gc
import time
from collections.abc import Callable, Mapping

from microfuge.dataserver.cluster import state
from microfuge.dataserver.cluster.etcd.client import Entry
from microfuge.dataserver.cluster.etcd.mirror import Mirror
from microfuge.dataserver.cluster.policy import planner
from microfuge.dataserver.cluster.policy.demand import NodeLoad
from microfuge.dataserver.cluster.state import ClusterMap, Report, Shares, rounded
from microfuge.dataserver.cluster.tasks import Trouble
from microfuge.dataserver.policy.provision import TenantQuota


class Sharing:
    def __init__(self, policy: planner.Planner, tenants: Mapping[str, TenantQuota]) -> None:
        self.planner = policy
        self.tenants = tenants
        self.shares: dict[str, bytes] = {}
        """What each node's entry in etcd should be."""
        self.outdated = asyncio.Event()
        """Set it for a round ahead of time."""

    async def run(self, mirror: Mirror, changed: Callable[[], None]) -> None:
        trouble, started_at = Trouble(), time.monotonic() - planner.PERIOD_SECONDS
        while True:
            self.outdated.clear()
            before, started_at = started_at, time.monotonic()
            # After a pause, the reports still tell of one period.
            seconds = min(max(started_at - before, 1e-3), 2 * planner.PERIOD_SECONDS)
            with trouble:
                # In a thread, since a large cluster's round would hold up a failover.
                self.shares = await asyncio.to_thread(self.round, mirror.entries, seconds)
                changed()
            took = time.monotonic() - started_at
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(planner.PERIOD_SECONDS - took):
                    await asyncio.sleep(took)
                    await self.outdated.wait()

    def round(self, entries: Mapping[str, Entry], seconds: float) -> dict[str, bytes]:
        gc.disable()  # A round makes no cycles, and looking for them would be a fifth of its time.
        try:
            return self._plan(entries, seconds)
        finally:
            gc.enable()

    def _plan(self, entries: Mapping[str, Entry], seconds: float) -> dict[str, bytes]:
        if (current := ClusterMap.at(state.MAP, entries)) is None:
            return {}
        tenants = self.tenants
        loads = {
            node: NodeLoad(report.capacity, report.reads, report.writes, report.queued)
            for node, report in Report.under(state.REPORTS, entries).items()
        }
        layout = [partition.readers for partition in current.partitions]
        divided = self.planner.divide(tenants, loads, layout, seconds)
        while_empty = {name: TenantQuota(terms.weight) for name, terms in tenants.items()}
        return {
            node: _encoded(divided[node], self.planner.spare[node])
            if node in divided
            else _encoded(while_empty, 0)
            for node in current.nodes
        }


def _encoded(tenants: Mapping[str, TenantQuota], spare: float) -> bytes:
    brief = {
        name: (rounded(weight), gets and rounded(gets), puts and rounded(puts))
        for name, (weight, gets, puts) in tenants.items()
    }
    return Shares.model_construct(tenants=brief, spare=rounded(spare)).encode()
