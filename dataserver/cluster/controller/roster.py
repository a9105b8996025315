"""What the controller knows of the nodes: what etcd says, and for how long it has said so."""

import math
from collections.abc import Mapping, Sequence

from microfuge.dataserver.cluster import state
from microfuge.dataserver.cluster.controller.moves import Facts
from microfuge.dataserver.cluster.etcd.client import Entry
from microfuge.dataserver.cluster.state import FENCE_SECONDS, NodeInfo, Partition, Registration

REST_SECONDS = 5.0
"""Before a node that failed a partition is asked to copy it again."""


class Roster:
    def __init__(self, replace_after: float) -> None:
        self.registered: dict[str, Registration] = {}
        self.founder: str | None = None
        """The node that a new cluster's partitions start on."""
        self.facts = Facts(set(), set())
        self.eligible: set[str] = set()
        """The nodes that may hold replicas: those not draining, and not down for too long."""
        self.next_fence_at = math.inf
        self._replace_after = replace_after
        self._absent_since: dict[tuple[str, int], float] = {}
        self._resting_until: dict[tuple[int, str], float] = {}
        self._retired: set[str] = set()

    def observe(self, entries: Mapping[str, Entry], now: float) -> None:
        self.registered = Registration.under(state.NODES, entries)
        members = state.Member.under(state.MEMBERS, entries)
        draining = state.Draining.under(state.DRAINING, entries)
        live = members.keys() & self.registered.keys()
        founder = state.Founder.at(state.FOUNDER, entries)
        self.founder = founder.node if founder and founder.has_records else min(live, default=None)

        # With its registration's revision, in case it joined and left while we were not looking.
        absent = [(n, entries[state.NODES + n].modified) for n in self.registered.keys() - live]
        self._absent_since = {each: self._absent_since.get(each, now) for each in absent}
        since = {node: at for (node, _), at in self._absent_since.items()}
        fenced = {
            node
            for node, at in since.items()
            if now >= at + FENCE_SECONDS or self.registered[node].stopped
        }
        waiting = (at + FENCE_SECONDS for node, at in since.items() if node not in fenced)
        self.next_fence_at = min(waiting, default=math.inf)
        self._retired = {
            n for n in fenced if now >= since[n] + self._replace_after or n in draining
        }
        self.eligible = self.registered.keys() - self._retired - draining.keys()

        notes = {note for member in members.values() for note in member.notes}
        resting = {pair: until for pair, until in self._resting_until.items() if until > now}
        self._resting_until = resting | {
            (note.partition, note.node): now + REST_SECONDS
            for note in notes
            if note.kind == "failed" and note.node in live
        }
        lost = {node for node, each in draining.items() if each.lost}
        self.facts = Facts(live, fenced, notes, lost, self._resting_until)

    def nodes(self, partitions: Sequence[Partition]) -> dict[str, NodeInfo]:
        """For the map. A node is forgotten once it is down for good and holds nothing."""
        return {
            node: NodeInfo(each.address, node not in self.facts.fenced)
            for node, each in self.registered.items()
            if node not in self._retired or any(one.involves(node) for one in partitions)
        }
