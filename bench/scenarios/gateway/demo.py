"""Plain LRU and MicroFuge side by side, each with its own store and the same requests."""

import asyncio
import itertools
import time
from contextlib import AsyncExitStack

from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from microfuge.bench.load.arrivals import Phase
from microfuge.bench.load.tally import OUTCOME_COLUMNS, Tally, outcome_cells
from microfuge.bench.scenarios.harness.loads import full_rate
from microfuge.bench.scenarios.harness.runner import Harness, start_harness
from microfuge.bench.scenarios.harness.systems import PLAIN_LRU, SYSTEMS, Setup
from microfuge.bench.simulator.store import StoreModel
from microfuge.report.model import Table
from microfuge.report.terminal import progress_bar, redrawing, rich_table

MODEL = StoreModel()
SETUP = Setup(memory_mb=2, model=MODEL)
CONTENDERS = (PLAIN_LRU, SYSTEMS["admission"]._replace(label="MicroFuge"))
# Each stage's name, load, and share of the time.
STAGES = (("calm", 0.6, 0.2), ("busy", 1.0, 0.4), ("spike", 1.4, 0.2), ("calm again", 0.6, 0.2))
WARM_UP_SHARE = 0.1
REDRAW_SECONDS = 0.5

_BARS = "▁▂▃▄▅▆▇█"
_FULL_BAR = 0.5
_CHART_COLUMNS = 60


class Demo:
    def __init__(self, console: Console, seconds: int) -> None:
        self._console = console
        self._rate = full_rate(SETUP.workload, MODEL)
        self._phases = [
            Phase(load * self._rate, max(round(share * seconds), 1)) for _, load, share in STAGES
        ]
        self._ends = list(itertools.accumulate(int(phase.seconds) for phase in self._phases))
        self._tallies = {system.label: Tally() for system in CONTENDERS}
        self._began = 0.0

    async def run(self) -> None:
        self._console.print(
            "Two caches get the same reads, with deadlines of 10 ms to 1 s. Each holds a third of"
            f" the data, in front of its own emulated store: {MODEL.slots} calls at a time,"
            f" {MODEL.mean * 1000:g} ms each on average.\n"
        )
        async with AsyncExitStack() as stack:
            began = time.monotonic()
            async with progress_bar(lambda: ("warming up", (time.monotonic() - began) / 12)):
                harnesses = [
                    await stack.enter_async_context(start_harness(s, SETUP)) for s in CONTENDERS
                ]
                await asyncio.gather(*map(self._warm, harnesses))
            self._began = time.monotonic()
            with Live(console=self._console, auto_refresh=False) as live:
                async with redrawing(
                    lambda: live.update(self._view(), refresh=True), REDRAW_SECONDS
                ):
                    await asyncio.gather(*map(self._offer, harnesses))
                live.update(self._view(final=True), refresh=True)
        self._summarise()

    async def _warm(self, harness: Harness) -> None:
        await harness.fill()
        await harness.open_loop("warm-up", [Phase(self._rate / 2, WARM_UP_SHARE * self._ends[-1])])

    async def _offer(self, harness: Harness) -> None:
        await harness.open_loop("demo", self._phases, self._tallies[harness.system.label].add)

    def _view(self, *, final: bool = False) -> Group:
        total = self._ends[-1]
        second = total if final else min(int(time.monotonic() - self._began), total)
        stage = sum(second >= end for end in self._ends[:-1])
        width = max(_CHART_COLUMNS // total, 1)
        state = f": {STAGES[stage][0]}, {self._phases[stage].rate:,.0f} reads a second"
        lines = [Text(f"Missed deadlines, second by second{'' if final else state}", "bold")]
        for (label, tally), color in zip(self._tallies.items(), ("red", "cyan"), strict=True):
            bars = "".join(_bar(tally.counts(s, s + 1).missed) * width for s in range(second))
            lines.append(Text.assemble(f" {label:<17}", (bars, color)))
        spans = (int(phase.seconds) * width for phase in self._phases)
        names = (f"{name:<{n}.{n}}" for (name, *_), n in zip(STAGES, spans, strict=True))
        lines.append(Text(" " * 18 + "".join(names), "dim"))
        rows = [[label, *outcome_cells(tally.counts())] for label, tally in self._tallies.items()]
        return Group(*lines, "", rich_table(Table("", ["", *OUTCOME_COLUMNS], rows)), "")

    def _summarise(self) -> None:
        spans = list(itertools.pairwise([0, *self._ends]))
        rows = [
            [
                label,
                *(f"{tally.counts(*span).missed:.1%}" for span in [*spans, (0, self._ends[-1])]),
            ]
            for label, tally in self._tallies.items()
        ]
        columns = ["missed", *(name for name, *_ in STAGES), "in all"]
        self._console.print(rich_table(Table("", columns, rows)))
        self._console.print("\nMissed is late, rejected or failed. A rejection comes at once.")
        if any(tally.lag.warnings() for tally in self._tallies.values()):
            self._console.print("This machine was busy, which made both look worse.", style="dim")


def _bar(missed: float) -> str:
    return _BARS[min(int(missed / _FULL_BAR * len(_BARS)), len(_BARS) - 1)]
