"""What a request costs each stage of a server (Zhu, 2.3.2)."""

import enum
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from microfuge.core.profile import Profile
from microfuge.core.profile_file import BandwidthRow, load_bandwidth_table, load_profile
from microfuge.scheduler.planning.plan_file import ServerEntry
from microfuge.scheduler.planning.trace import Floats, Trace

# Bytes on the wire, as WorkloadCompactor counts them: for each request, for each byte carried, and
# for each byte that the other direction carries and this one acknowledges.
REQUEST_BYTES, CARRIED, ACKNOWLEDGED = 200, 1.1, 0.025


class Stage(enum.StrEnum):
    NETWORK_IN = "network_in"
    STORAGE = "storage"
    NETWORK_OUT = "network_out"

    @property
    def label(self) -> str:
        return self.replace("_", " ")


class Server(NamedTuple):
    storage_work: Callable[[Trace], Floats]
    concurrency: int = 1
    """Calls in the store at once. Each takes this many times its work."""
    link: float | None = None
    """Bytes a second each way, if the network is planned."""

    def work(self, trace: Trace) -> dict[Stage, Floats]:
        """Raise `ValueError` if the trace lacks a column that this takes."""
        storage = self.storage_work(trace)
        if self.link is None:
            return {Stage.STORAGE: storage}
        sizes = _sizes(trace)
        inward, outward = (
            (REQUEST_BYTES + sizes * np.where(carries, CARRIED, ACKNOWLEDGED)) / self.link
            for carries in (trace.writes, ~trace.writes)
        )
        return {Stage.NETWORK_IN: inward, Stage.STORAGE: storage, Stage.NETWORK_OUT: outward}


def load_server(entry: ServerEntry, folder: Path) -> Server:
    concurrency = entry.concurrency or 1
    if entry.profile is None:
        return Server(partial(_measured_work, concurrency), concurrency, entry.network)
    path = folder / entry.profile
    if rows := load_bandwidth_table(path):
        return Server(partial(_bandwidth_work, rows), concurrency, entry.network)
    profile = load_profile(path)
    concurrency = entry.concurrency or profile.depth
    # The floor was measured at the profile's depth. With fewer calls at once, none need be faster.
    floor = profile.floor * min(concurrency / profile.depth, 1)
    return Server(partial(_vop_work, profile, floor), concurrency, entry.network)


def _sizes(trace: Trace) -> Floats:
    if trace.sizes is None:
        raise ValueError("no column is named `bytes`, which a profile or a network needs")
    return trace.sizes


def _bandwidth_work(rows: list[BandwidthRow], trace: Trace) -> Floats:
    known = [row.size for row in rows]
    # A miss or a delete moves no bytes, and still costs the smallest IO.
    sizes = np.maximum(_sizes(trace), known[0])
    read = np.interp(sizes, known, [row.read for row in rows])
    write = np.interp(sizes, known, [row.write for row in rows])
    return sizes / np.where(trace.writes, write, read)


def _vop_work(profile: Profile, floor: float, trace: Trace) -> Floats:
    sizes, which = np.unique(_sizes(trace), return_inverse=True)
    vops = np.array([[profile.vops(write, size) for size in sizes] for write in (False, True)])
    work: Floats = vops[trace.writes.astype(np.intp), which] / floor
    return work


def _measured_work(concurrency: int, trace: Trace) -> Floats:
    """A request that never reached the store counts as the mean of its kind that did."""
    if trace.services is None or not (trace.services > 0).any():
        raise ValueError("no service times, such as a column `service_us`; give [server] a profile")
    services, served = trace.services.copy(), trace.services >= 0
    for kind in (trace.writes, ~trace.writes):
        services[kind & ~served] = services[
            kind & served if (kind & served).any() else served
        ].mean()
    return services / concurrency
