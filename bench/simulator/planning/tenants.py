"""A plan file's tenants with their traces kept, so that a study can cut and replay them."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from microfuge.core.errors import SettingsError
from microfuge.core.traces import TraceOptions
from microfuge.scheduler.planning.model import WORST_CASE, TenantDemand
from microfuge.scheduler.planning.plan_file import PlanFile, load_plan_file
from microfuge.scheduler.planning.planner import load_of
from microfuge.scheduler.planning.trace import Trace, read_arrivals
from microfuge.scheduler.planning.work import Server, Stage, load_server

HELD_OUT_MARGIN = 0.1
ALIGNING_RATE = 0.25  # about a tenant's share of a busy server


@dataclass(frozen=True)
class Tenants:
    file: PlanFile
    server: Server
    traces: Mapping[str, Trace]

    @classmethod
    def read(cls, path: Path) -> Self:
        file = load_plan_file(path)
        tell = partial(print, file=sys.stderr)
        traces = {
            name: read_arrivals(path.parent / each.trace, each.trace_options(TraceOptions()), tell)
            for name, each in file.tenants.items()
        }
        return cls(file, load_server(file.server, path.parent), traces)

    def demands(self, margin: float = 0.0, percentile: float = WORST_CASE) -> list[TenantDemand]:
        demands = []
        for name, entry in self.file.tenants.items():
            try:
                modelled = percentile < WORST_CASE
                load = load_of(self.traces[name], self.server, margin, modelled=modelled)
            except ValueError as error:
                raise SettingsError(f"{entry.trace}: {error}") from None
            demands.append(TenantDemand(name, entry.slo, load, percentile, entry.group))
        return demands

    def halves(self) -> tuple[Self, Self]:
        first, second = {}, {}
        for name, trace in self.traces.items():
            middle = int(trace.times.searchsorted(trace.times[-1] / 2))
            first[name], second[name] = (
                _part(trace, slice(middle)),
                _part(trace, slice(middle, None)),
            )
            if first[name].times[-1] == 0:
                raise SettingsError(f"the first half of the trace of {name} is a single instant")
        return replace(self, traces=first), replace(self, traces=second)

    def aligned(self) -> Self:
        """Shift the traces so that all their largest bursts peak at the same instant."""
        peaks = {}
        for name, trace in self.traces.items():
            work = self.server.work(trace)[Stage.STORAGE]
            level = np.cumsum(work) - ALIGNING_RATE * trace.times
            peaks[name] = trace.times[(level - np.minimum.accumulate(level - work)).argmax()]
        last = max(peaks.values())
        traces = {n: t._replace(times=t.times + (last - peaks[n])) for n, t in self.traces.items()}
        return replace(self, traces=traces)


def _part(trace: Trace, part: slice) -> Trace:
    sizes, services = (None if each is None else each[part] for each in trace[2:])
    return Trace(trace.times[part], trace.writes[part], sizes, services)
