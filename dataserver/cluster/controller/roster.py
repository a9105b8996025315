"""What the controller knows of the nodes: what etcd says, and for how long it has said so."""

import math
from collections.abc import Mapping

from microfuge.dataserver.cluster import retention, state
from microfuge.dataserver.cluster.controller.moves import Facts
from microfuge.dataserver.cluster.etcd.client import Entry
from microfuge.dataserver.cluster.state import FENCE_SECONDS, ClusterMap, NodeInfo, Registration
from microfuge.dataserver.wire import CORRUPT, FAILING

REST_SECONDS = 5.0
"""Before a node that failed a partition is asked to copy it again."""


class Roster:
    def __init__(self, replace_after: float) -> None:
        self.registered: dict[str, Registration] = {}
        self.founder: str | None = None
        """The node that a new cluster's partitions start on."""
        self.facts = Facts(set(), set())
        self.eligible: set[str] = set()
        """The nodes that may hold replicas: not draining or failing, nor long down or corrupt."""
        self.next_fence_at = math.inf
        self._replace_after = replace_after
        self._absent_since: dict[tuple[str, int], float] = {}
        self._resting_until: dict[tuple[int, str], float] = {}
        self._retired: set[str] = set()
        self._corrupt_since: dict[str, float] = {}
        self.given_up: set[str] = set()
        """The nodes that an operator has drained and stopped. Their copies do not count."""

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
        self.given_up = fenced & draining.keys()

        faults = {node: members[node].faults for node in live if members[node].faults}
        corrupt = (node for node, each in faults.items() if CORRUPT in each)
        self._corrupt_since = {node: self._corrupt_since.get(node, now) for node in corrupt}
        unfit = {node for node, each in faults.items() if FAILING in each}
        unfit |= {n for n, at in self._corrupt_since.items() if now >= at + self._replace_after}
        self.eligible = self.registered.keys() - self._retired - draining.keys() - unfit

        notes = {note for member in members.values() for note in member.notes}
        resting = {pair: until for pair, until in self._resting_until.items() if until > now}
        self._resting_until = resting | {
            (note.partition, note.node): now + REST_SECONDS
            for note in notes
            if note.kind == "failed" and note.node in live
        }
        lost = {node for node, each in draining.items() if each.lost}
        damaged = {(number, node) for node in faults for number in members[node].damaged}
        self.facts = Facts(live, fenced, notes, lost, self._resting_until, faults, damaged)

    def survivors(self, current: ClusterMap) -> dict[int, str]:
        live, lost = {node: self.registered[node] for node in self.facts.live}, self.facts.lost
        return {
            number: heir.node
            for number, each in enumerate(current.partitions)
            if each.replicas and {*each.replicas} <= lost
            if (heir := retention.survivor(number, current, live, lost))
        }

    def nodes(self) -> dict[str, NodeInfo]:
        return {
            node: NodeInfo(each.address, node not in self.facts.fenced)
            for node, each in self.registered.items()
        }

    def forgettable(self, current: ClusterMap) -> set[str]:
        """The nodes that are down for good, and hold nothing that may be needed."""
        needed = {copy.node for copies in current.outdated.values() for copy in copies}
        return {
            node
            for node in self._retired - needed
            if not any(each.involves(node) for each in current.partitions)
        }
