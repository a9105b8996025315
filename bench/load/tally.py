"""Counts outcomes by second, tenant, kind and deadline range."""

import math
from collections import Counter
from typing import NamedTuple

from microfuge.bench.load.lag import Lag
from microfuge.bench.load.sample import Outcome, Sample
from microfuge.bench.workloads import Kind
from microfuge.report.model import percent

MAX_CAUSES = 16


class Counts(NamedTuple):
    on_time: int = 0
    late: int = 0
    rejected: int = 0
    failed: int = 0

    @property
    def offered(self) -> int:
        return sum(self)

    @property
    def missed(self) -> float:
        """Late, rejected and failed, as a share of all offered."""
        return self.share(self.offered - self.on_time)

    def share(self, count: int) -> float:
        return count / self.offered if self.offered else 0.0

    def plus(self, other: "Counts") -> "Counts":
        return Counts(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def as_json(self) -> dict[str, float]:
        return {"offered": self.offered, **self._asdict(), "missed": self.missed}


class Tally:
    def __init__(self) -> None:
        self.total = 0
        self.lag = Lag()
        self.absent: Counter[Kind] = Counter()
        self.causes: Counter[str] = Counter()
        self._seconds: dict[int, Counter[tuple[str, Kind, str, Outcome]]] = {}

    def add(self, sample: Sample) -> None:
        at, tenant, kind, deadline_range, outcome, _, _, absent, cause = sample
        if (second := self._seconds.get(int(at))) is None:
            second = self._seconds[int(at)] = Counter()
        second[tenant, kind, deadline_range, outcome] += 1
        self.total += 1
        self.lag.add(sample)
        if absent:
            self.absent[kind] += 1
        if cause:
            known = cause in self.causes or len(self.causes) < MAX_CAUSES
            self.causes[cause if known else "other causes"] += 1

    @property
    def seconds(self) -> int:
        return max(self._seconds, default=-1) + 1

    def counts(
        self,
        since: int = 0,
        until: float = math.inf,
        *,
        tenant: str | None = None,
        kind: Kind | None = None,
        deadline_range: str | None = None,
    ) -> Counts:
        """Count the requests that were meant to start in these seconds, and match."""
        found: Counter[Outcome] = Counter()
        for second in range(since, self.seconds if until == math.inf else int(until)):
            for (who, what, within, outcome), count in self._seconds.get(second, {}).items():
                if tenant in (None, who) and kind in (None, what):
                    found[outcome] += count if deadline_range in (None, within) else 0
        return Counts(*(found[outcome] for outcome in Outcome))


OUTCOME_COLUMNS = ["offered", "on time", "late", "rejected", "failed"]


def outcome_cells(counts: Counts) -> list[str]:
    return [f"{counts.offered:,}", *(percent(counts.share(count)) for count in counts)]
