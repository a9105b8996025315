"""A node and its tenants, as metrics."""

from collections.abc import Iterable, Iterator

from microfuge.core.metrics import Metric, Sample
from microfuge.dataserver.server.node import Node
from microfuge.dataserver.server.tenant import TenantState
from microfuge.dataserver.wire import CORRUPT, FAILING

DEVICES = ("fast", "slow")


def node_samples(node: Node, tenants: Iterable[str]) -> Iterator[Sample]:
    yield Metric.DATASERVER_BOOKED_RATIO.at(node.booked)
    for tier, (name, device) in enumerate(zip(DEVICES, node.devices, strict=False)):
        faults = node.disks.faults(tier)
        yield Metric.DATASERVER_FLOOR_VOPS.at(device.profile.floor, device=name)
        yield Metric.DATASERVER_DISK_FULL.at(device.full, device=name)
        yield Metric.DATASERVER_DISK_FAILING.at(FAILING in faults, device=name)
        yield Metric.DATASERVER_DISK_CORRUPT.at(CORRUPT in faults, device=name)
    for name in tenants:
        yield Metric.DATASERVER_TENANT_UP.at(name in node.tenants, tenant=name)
        if name in node.tenants:
            yield from _tenant_samples(node.tenants[name], DEVICES[: len(node.devices)])


def _tenant_samples(tenant: TenantState, devices: tuple[str, ...]) -> Iterator[Sample]:
    name, account, terms = tenant.name, tenant.account, tenant.terms
    yield Metric.CONNECTIONS.at(tenant.connections, tenant=name)
    yield Metric.DATASERVER_CALLS.at(tenant.calls, tenant=name)
    yield Metric.DATASERVER_ALLOCATED_VOPS.at(tenant.device_flow.reserved, tenant=name)
    for kind, tally, reserved in (
        ("get", account.gets, terms.reserved_gets),
        ("put", account.puts, terms.reserved_puts),
    ):
        yield Metric.DATASERVER_REQUESTS_TOTAL.at(tally.requests, tenant=name, kind=kind)
        yield Metric.DATASERVER_UNITS_TOTAL.at(tally.units, tenant=name, kind=kind)
        yield Metric.DATASERVER_RESERVED_UNITS.at(reserved, tenant=name, kind=kind)
        for device, vops in zip(devices, (tally.fast_vops, tally.slow_vops), strict=False):
            yield Metric.DATASERVER_VOPS_TOTAL.at(vops, tenant=name, kind=kind, device=device)
