"""Pisces's partition placement: fair-share demand is packed within each node's capacity.

Pisces leaves the packing open. We start from the layout as it is, and take from the fullest node
whichever replica evens out the load most, until no node is over. So a layout that fits is never
touched, and one that does not is mended in few copies. Reservations are packed with it, within each
node's floor.

A partition whose reads are a large part of a node may get another replica instead of a move, where
that helps more (MicroFuge's dynamic replication). Every replica takes every write, so this does
nothing for one that is mostly written.

Bytes come before load: a replica goes to a node that lacks the room for it only if it must have
one and no node has.
"""

import hashlib
import heapq
import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from microfuge.dataserver.cluster.policy.demand import Layout, Space

OVERLOADED = 1.05
"""Of a node's capacity. With all tenants busy, the average node is at 1."""
RELIEVED = 0.97
"""The pressure at which moves stop: below 1, so that noise does not start them again."""
WELL_BOOKED = 0.9
BOOKING_PENALTY = 100.0
"""A reservation is a promise, so it comes before an even load."""
LEAST_GAIN = 2e-4
"""What moving 0.5% of a node gains, to another that then has 2% less."""
HOT = 0.25
"""The share of a node that a partition's reads must take there, to earn another replica."""
SPARSE = 0.75
"""A node with less than this of its part of the replicas is filled up."""
CANDIDATES = 4
DISK_TAKES, DISK_SHEDS = 0.75, 0.85
"""A node takes replicas up to the first share of the bytes that it may use, and sheds them past the
second. The rest is for growth and for LevelDB's garbage."""


class PartitionLoad(NamedTuple):
    """A partition's, in VOPs a second. Reads are split among its replicas, and writes are not."""

    reads: float = 0.0
    writes: float = 0.0
    booked_reads: float = 0.0
    booked_writes: float = 0.0

    def on_each(self, replicas: int) -> tuple[float, float]:
        return (
            self.reads / replicas + self.writes,
            self.booked_reads / replicas + self.booked_writes,
        )


def pressure(load: float, booked: float, capacity: float) -> float:
    """Above 1, a node is overloaded or overbooked."""
    return max(load / OVERLOADED, booked) / capacity


class Placement:
    """`capacities` has the nodes that may hold replicas. Any other is left out of the layout."""

    def __init__(
        self,
        layout: Layout,
        loads: Sequence[PartitionLoad],
        capacities: Mapping[str, float],
        spaces: Mapping[str, Space] = {},
    ) -> None:
        self._sizes = [0] * len(layout)
        for space in spaces.values():
            for partition, size in space.stored.items():
                self._sizes[partition] = max(self._sizes[partition], size)
        self._usable = dict.fromkeys(capacities, math.inf)
        self._usable |= {node: x.room + sum(x.stored.values()) for node, x in spaces.items()}
        self._bytes = dict.fromkeys(capacities, 0)
        self.layout: list[tuple[str, ...]] = [()] * len(layout)
        self._loads = loads
        self._capacities = capacities
        self._load = dict.fromkeys(capacities, 0.0)
        self._booked = dict.fromkeys(capacities, 0.0)
        self._held: dict[str, set[int]] = {node: set() for node in capacities}
        for partition, nodes in enumerate(layout):
            self._set(partition, [node for node in nodes if node in capacities])

    def pressure(self, node: str) -> float:
        return pressure(self._load[node], self._booked[node], self._capacities[node])

    def complete(self, replicas: int) -> None:
        """Give every partition its replicas, the busiest first."""
        replicas = min(replicas, len(self._capacities))
        for partition in sorted(range(len(self.layout)), key=lambda each: -sum(self._loads[each])):
            while len(nodes := self.layout[partition]) < replicas:
                self._set(partition, [*nodes, self._roomiest(partition, replicas)])

    def relieve(self, nodes: Collection[str], most_replicas: int) -> None:
        """Take load off these nodes, and off any other that this fills."""
        over = {node for node in nodes if node in self._held and self.pressure(node) > 1}
        # Each change lowers the sum of the penalties, so this ends.
        while over := {node for node in over if self.pressure(node) > RELIEVED}:
            fullest = max(sorted(over), key=self.pressure)
            if change := self._best_change(fullest, most_replicas):
                self._set(*change)
                over.update(node for node in change[1] if self.pressure(node) > 1)
            else:
                over.remove(fullest)

    def relieve_disks(self) -> None:
        """Take the largest replicas off each node that is short of room, while others have it."""
        for node, held in self._held.items():
            if self._bytes[node] < DISK_SHEDS * self._usable[node]:
                continue
            for partition in sorted(held, key=lambda each: (-self._sizes[each], each)):
                nodes = self.layout[partition]
                if self._bytes[node] < DISK_TAKES * self._usable[node]:
                    break
                if len(nodes) < len(self._held):
                    target = self._roomiest(partition, len(nodes))
                    if self._has_room(target, partition):
                        self._set(partition, _replaced(nodes, node, target))

    def cooled(self, replicas: int) -> set[int]:
        """The partitions that have an extra replica, and would be far from hot without it."""
        return {
            partition
            for partition, nodes in enumerate(self.layout)
            if len(nodes) > replicas
            and self._loads[partition].reads / (len(nodes) - 1)
            < HOT / 2 * min(map(self._capacities.__getitem__, nodes))
        }

    def drop_replica(self, partition: int) -> None:
        first, *others = self.layout[partition]
        others.remove(max(others, key=lambda node: (self.pressure(node), self._density(node))))
        self._set(partition, [first, *others])

    def fill_sparse_nodes(self) -> None:
        """Spread the data too, as after a node has joined. The coldest partitions move."""
        due = sum(map(len, self._held.values())) / sum(self._capacities.values())
        sparse = [node for node in self._held if self._density(node) < SPARSE * due]
        while sparse:
            node = min(sparse, key=self._density)
            if not self._take_cold_replica(node):
                sparse.remove(node)

    def level_primaries(self) -> None:
        """Let each node lead about as many partitions. This copies nothing."""
        leads, changed = Counter(nodes[0] for nodes in self.layout), True
        while changed:
            changed = False
            for partition, nodes in enumerate(self.layout):
                idlest = min(nodes, key=leads.__getitem__)
                if leads[idlest] + 1 < leads[nodes[0]]:
                    leads.update({nodes[0]: -1, idlest: 1})
                    self.layout[partition] = (idlest, *(n for n in nodes if n != idlest))
                    changed = True

    def _take_cold_replica(self, node: str) -> bool:
        for source in sorted(self._held, key=self._density, reverse=True):
            if self._density(source, -1) < self._density(node, 1):
                continue
            if movable := self._held[source] - self._held[node]:
                # A partition's first node is its primary, which costs more to change.
                partition = min(
                    movable, key=lambda p: (sum(self._loads[p]), self.layout[p][0] == source, p)
                )
                nodes = self.layout[partition]
                fits = self._has_room(node, partition)
                if fits and self._pressure_with(node, partition, len(nodes)) <= RELIEVED:
                    self._set(partition, _replaced(nodes, source, node))
                    return True
        return False

    def _roomiest(self, partition: int, replicas: int) -> str:
        def fullness(node: str) -> tuple[bool, float, float, bytes]:
            after = max(self._pressure_with(node, partition, replicas), RELIEVED)
            # Ties fall at random: reads can pass load only between nodes that share partitions.
            return (
                not self._has_room(node, partition),
                after,
                self._density(node, 1),
                _scattered(partition, node),
            )

        return min(self._held.keys() - {*self.layout[partition]}, key=fullness)

    def _best_change(self, source: str, most_replicas: int) -> tuple[int, list[str]] | None:
        capacity = self._capacities[source]
        targets = {
            node
            for used in (self._load, self._booked)
            for node in heapq.nsmallest(
                CANDIDATES + most_replicas // 2, used, key=lambda n: used[n] / self._capacities[n]
            )
        }
        best, best_gain = None, LEAST_GAIN * capacity
        for partition in sorted(self._held[source]):
            nodes, load = self.layout[partition], self._loads[partition]
            if not any(load):
                continue
            each = load.on_each(len(nodes))
            leaving = self._gain(source, -each[0], -each[1])
            hot = len(nodes) < most_replicas and load.reads / len(nodes) > HOT * capacity
            for target in sorted(targets.difference(nodes)):
                if not self._has_room(target, partition):
                    continue
                if (gain := leaving + self._gain(target, *each)) > best_gain:
                    best, best_gain = (partition, _replaced(nodes, source, target)), gain
                if hot and (gain := self._gain_of_replica(partition, target)) > best_gain:
                    best, best_gain = (partition, [*nodes, target]), gain
        return best

    def _gain_of_replica(self, partition: int, target: str) -> float:
        nodes, load = self.layout[partition], self._loads[partition]
        before, after = load.on_each(len(nodes)), load.on_each(len(nodes) + 1)
        relief = after[0] - before[0], after[1] - before[1]
        return self._gain(target, *after) + sum(self._gain(node, *relief) for node in nodes)

    def _gain(self, node: str, more_load: float, more_booked: float) -> float:
        load, booked, capacity = self._load[node], self._booked[node], self._capacities[node]
        after = _penalty(load + more_load, booked + more_booked, capacity)
        return _penalty(load, booked, capacity) - after

    def _pressure_with(self, node: str, partition: int, replicas: int) -> float:
        load, booked = self._loads[partition].on_each(replicas)
        load, booked = self._load[node] + load, self._booked[node] + booked
        return pressure(load, booked, self._capacities[node])

    def _has_room(self, node: str, partition: int) -> bool:
        return self._bytes[node] + self._sizes[partition] < DISK_TAKES * self._usable[node]

    def _density(self, node: str, more: int = 0) -> float:
        return (len(self._held[node]) + more) / self._capacities[node]

    def _set(self, partition: int, nodes: Sequence[str]) -> None:
        for sign, holders in ((-1, self.layout[partition]), (1, nodes)):
            for node in holders:
                load, booked = self._loads[partition].on_each(len(holders))
                self._load[node] += sign * load
                self._booked[node] += sign * booked
                self._bytes[node] += sign * self._sizes[partition]
                self._held[node] ^= {partition}
        self.layout[partition] = tuple(nodes)


def _penalty(load: float, booked: float, capacity: float) -> float:
    overbooked = max(booked - WELL_BOOKED * capacity, 0)
    return (load * load + BOOKING_PENALTY * overbooked * overbooked) / capacity


def _scattered(partition: int, node: str) -> bytes:
    return hashlib.blake2s(f"{partition} {node}".encode()).digest()


def _replaced(nodes: Sequence[str], old: str, new: str) -> list[str]:
    return [new if node == old else node for node in nodes]
