"""What an operator asks of a cluster. It needs only etcd."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator
from typing import Any

from microfuge.core.errors import SettingsError, StoreError
from microfuge.dataserver.cluster import state
from microfuge.dataserver.cluster.etcd.client import Entry, Etcd, EtcdError, Put, unchanged_since
from microfuge.dataserver.cluster.policy.demand import NodeLoad
from microfuge.dataserver.cluster.state import ClusterMap, Draining

POLL_SECONDS = 0.2


class Survey:
    """The cluster at one moment."""

    @classmethod
    async def of(cls, etcd: Etcd, brief: bool = False) -> "Survey":
        """A `brief` one lacks the reports and the shares, which are large."""
        return cls(
            etcd.place.cluster, *await etcd.read("", before=state.REPORTS if brief else None)
        )

    def __init__(self, name: str, entries: dict[str, Entry], revision: int) -> None:
        if (current := ClusterMap.at(state.MAP, entries)) is None:
            raise StoreError(f"etcd has no cluster named {name}: start microfuge controller")
        self.name, self.map, self.revision = name, current, revision
        self.controller = state.Elected.at(state.CONTROLLER, entries)
        self.members = state.Member.under(state.MEMBERS, entries)
        self.live = self.members.keys()
        self.registered = state.Registration.under(state.NODES, entries)
        self.quotas = state.Shares.at(state.QUOTAS, entries)
        self.draining = Draining.under(state.DRAINING, entries)
        self.shares = state.Shares.under(state.SHARES, entries)
        self.reports = state.Report.under(state.REPORTS, entries)

    def find(self, text: str) -> str:
        """A node, by its name or its address."""
        found = [node for node, info in self.map.nodes.items() if text in (node, info.address)]
        if len(found) != 1:
            how_many = "more than one node" if found else "no node"
            raise SettingsError(f"{how_many} is {text!r}: microfuge cluster status names them")
        return found[0]

    def is_settled(self, nodes: int) -> bool:
        """Whether the map has this many nodes up, and nothing is left to move."""
        up = {node for node, info in self.map.nodes.items() if info.up}
        wanted = up - self.draining.keys()
        in_place = all(p.at_rest and {*p.target} <= wanted for p in self.map.partitions)
        return in_place and up == self.live and len(up) == nodes

    def as_json(self) -> dict[str, Any]:
        elected, nodes = self.controller, {node: self._node(node) for node in self.map.nodes}
        return {
            "cluster": self.name,
            "map": self.map.serial,
            "replicas": self.map.replicas,
            "min_in_sync": self.map.min_in_sync,
            "disputed_by": self.map.disputed_by,
            "controller": elected and {"host": elected.host, "process": elected.process},
            "nodes": nodes,
            "tenants": self._tenants(nodes),
            "partitions": [
                {"state": self.map.health(each), "epoch": each.epoch, "replicas": each.replicas}
                | {"joining": each.joining, "target": each.target}
                for each in self.map.partitions
            ],
        }

    def _node(self, node: str) -> dict[str, Any]:
        shares = self.shares[node].quotas() if node in self.shares else {}
        weights = sum(terms.weight for terms in shares.values())
        report = self.reports.get(node)
        space = report.space if report else None
        gets, puts = _units(report.load()) if report else ({}, {})
        return {
            "address": self.map.nodes[node].address,
            "up": node in self.live,
            "draining": node in self.draining,
            "disk_faults": sorted(self.members[node].faults) if node in self.live else [],
            "stored_bytes": sum(space.stored.values()) if space else None,
            "room_bytes": max(space.room, 0) if space else None,
            "replicas": sum(node in each.replicas for each in self.map.partitions),
            "primaries": sum(node == each.primary for each in self.map.partitions),
            "gets": sum(gets.values()),
            "puts": sum(puts.values()),
            "shares": {
                name: {"share": terms.weight / weights}
                | terms._asdict()
                | {"gets": gets.get(name, 0.0), "puts": puts.get(name, 0.0)}
                for name, terms in shares.items()
            },
        }

    def _tenants(self, nodes: dict[str, dict[str, Any]]) -> dict[str, dict[str, float]]:
        """Each tenant's figures over the nodes that serve."""
        serving = {n: each.spare for n, each in self.shares.items() if each.spare and n in nodes}
        totals: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        for node, spare in serving.items():
            part = spare / sum(serving.values())
            for name, figures in nodes[node]["shares"].items():
                for figure, value in figures.items():
                    totals[name][figure] += value * (part if figure in ("share", "weight") else 1)
        for name, figures in totals.items():  # Every replica reserves all of a partition's puts.
            quota = self.quotas.tenants.get(name) if self.quotas else None
            estimate = figures["reserved_puts"] / self.map.replicas
            figures["reserved_puts"] = quota.reserved_puts if quota else estimate
        return totals


def _units(load: NodeLoad) -> list[dict[str, float]]:
    """Each tenant's normalised gets a second, and its puts."""
    return [dict(zip(load.tenants, x.unit_rates(), strict=True)) for x in (load.reads, load.writes)]


async def start_drain(etcd: Etcd, which: str, lost: bool = False) -> str:
    while True:
        survey = await Survey.of(etcd, brief=True)
        node = survey.find(which)
        check_drain(survey, node, lost)
        changes = {state.DRAINING + node: Put(Draining(lost=lost).encode())}
        if await etcd.commit(changes, [unchanged_since(state.DRAINING, survey.revision)]):
            return node


async def cancel_drain(etcd: Etcd, which: str) -> str:
    node = (await Survey.of(etcd, brief=True)).find(which)
    await etcd.commit({state.DRAINING + node: None})
    return node


async def follow_drain(etcd: Etcd, node: str) -> AsyncIterator[str]:
    """Say what is left to do, until nothing is."""
    while True:
        try:
            survey = await Survey.of(etcd, brief=True)
        except EtcdError as error:
            yield str(error)
        else:
            if not (left := sum(each.involves(node) for each in survey.map.partitions)):
                return
            if node not in survey.draining:
                raise StoreError("the drain was cancelled")
            yield f"{left} to move" + (
                "" if survey.controller else ", but no controller is running"
            )
        await asyncio.sleep(POLL_SECONDS)


def check_drain(survey: Survey, node: str, lost: bool) -> None:
    others = survey.live - survey.draining.keys() - {node}
    if node in survey.live:
        if lost:
            raise SettingsError("the node is up, so it is not lost: drain it without --lost")
        if len(others) < survey.map.replicas:
            raise SettingsError(
                f"that would leave {len(others)} nodes for {survey.map.replicas} replicas: add a"
                " node first, or give the controller fewer --replicas"
            )
    elif lost:
        if survey.controller and survey.controller.protocol < state.PROTOCOL:
            raise SettingsError(
                "upgrade the controllers first: this one may let an empty node lead, which would"
                " erase the other copies"
            )
    else:
        held = (each.replicas for each in survey.map.partitions if node in each.replicas)
        if stranded := sum(not survey.live & {*replicas} for replicas in held):
            raise SettingsError(
                f"the node is down, and {stranded} of its partitions have no other replica that is"
                " up: start one, or give up their latest writes with --lost"
            )
