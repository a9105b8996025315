"""How soon gateways agree, how far they can disagree under faults, and what that costs hits."""

import asyncio
import itertools
import os
import random
import signal
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path

from redis.asyncio import Redis

from microfuge.bench.load.latencies import Histogram
from microfuge.bench.scenarios.feeds.deployment import (
    Client,
    Gateway,
    RealPostgres,
    RealRedis,
    Restartable,
    clients,
    gateways,
)
from microfuge.bench.scenarios.feeds.dump import read_during_dump
from microfuge.bench.scenarios.feeds.traffic import KEYS, Traffic
from microfuge.bench.scenarios.harness.runner import Progress
from microfuge.core.errors import MicroFugeError
from microfuge.report.model import Report, Table, milliseconds
from microfuge.report.spread import ratios, spread

CASES = ("seen", "faults", "hits", "dump")
STORES: dict[str, Callable[[], Restartable]] = {"Redis": RealRedis, "PostgreSQL": RealPostgres}
GATEWAYS = 3
DUMP_ITEMS = 1_000_000
PROBE = b"mfbench:probe"
PROBE_EVERY_SECONDS = 0.005
GIVE_UP_SECONDS = 10.0
FAULTS = ("pause", "cut", "restart", "pause and cut")
FAULTS_TIMES = 3
"""The fault run is this many times as long as the others."""
HIT_ROUNDS = 9

Write = Callable[[int], Awaitable[object]]


@dataclass
class Agreement:
    cases: Sequence[str]
    seconds: float
    seed: int = 1
    progress: Progress = field(default_factory=Progress)

    async def run(self) -> Report:
        self.progress.total = len(self.cases)
        report = Report(
            "Several gateways",
            f"{GATEWAYS} gateways with the default settings on one real store, all on loopback."
            f" Each has a reader and a writer of {len(KEYS):,} keys.",
        )
        steps = self._seen, self._faults, self._hits, self._dump
        for case, step in zip(CASES, steps, strict=True):
            if case in self.cases:
                self.progress.step(case)
                report.data[case] = {}
                report.tables.append(await step(report.data[case]))
        return report

    async def _seen(self, data: dict[str, object]) -> Table:
        rows = []
        for name in STORES:
            async with _store(name) as (store, _), gateways(store.url, GATEWAYS) as running:
                addresses, traffic = [each.address for each in running], Traffic(self.seed)
                async with (
                    traffic.running(addresses),
                    clients(addresses) as probes,
                    clients(addresses[:1]) as [writer],
                    Redis(host=store.address.host, port=store.address.port) as direct,
                ):
                    ways: dict[str, Write] = {"a gateway": lambda n: writer.set(PROBE, n)}
                    if isinstance(store, RealRedis):
                        ways["straight to the store"] = lambda n: direct.set(PROBE, n)
                    for way, write in ways.items():
                        before = traffic.reads, traffic.writes
                        found = (await self._time_writes(write, probes)).summary_us()
                        data[f"{name}, {way}"] = found
                        done = traffic.reads - before[0], traffic.writes - before[1]
                        rows.append(
                            [f"{name}, {way}"]
                            + [milliseconds(found[each]) for each in ("p50", "p99", "max")]
                            + [f"{each / self.seconds:,.0f}" for each in done]
                        )
        columns = ["write", "p50 ms", "p99 ms", "most ms", "other reads/s", "other writes/s"]
        return Table("From sending a write until every gateway has returned it", columns, rows)

    async def _time_writes(self, write: Write, probes: Sequence[Client]) -> Histogram:
        async def see(probe: Client, number: int) -> None:
            while await probe.get([PROBE]) != [number]:
                if time.monotonic() > sent_at + GIVE_UP_SECONDS:
                    raise MicroFugeError(f"a write was not seen in {GIVE_UP_SECONDS:g} s")

        histogram, ends_at = Histogram(), time.monotonic() + self.seconds
        while (sent_at := time.monotonic()) < ends_at:
            await write(number := time.monotonic_ns())
            await asyncio.gather(*(see(probe, number) for probe in probes))
            histogram.record(time.monotonic() - sent_at)
            await asyncio.sleep(PROBE_EVERY_SECONDS)
        return histogram

    async def _faults(self, data: dict[str, object]) -> Table:
        rows = []
        for name, feed in [*((name, True) for name in STORES), ("Redis", False)]:
            traffic, label = Traffic(self.seed), name if feed else f"{name}, with the feed off"
            async with (
                _store(name) as (store, folder),
                gateways(store.url, GATEWAYS, feed=feed) as running,
                traffic.running([each.address for each in running]),
            ):
                seconds = self.seconds * (FAULTS_TIMES if feed else 1)
                faults = await self._cause_faults(store, folder, running, seconds)
            counts = faults.total(), traffic.reads, traffic.failed, traffic.writes
            data[label] = {"most_out_of_date": traffic.most_out_of_date, "faults": faults}
            rows.append([label, f"{traffic.most_out_of_date:.2f}", *(f"{n:,}" for n in counts)])
        columns = ["", "most out of date s", "faults", "reads", "failed reads", "writes"]
        return Table("Gateways paused, feeds cut and the store restarted", columns, rows)

    async def _cause_faults(
        self, store: Restartable, folder: Path, running: Sequence[Gateway], seconds: float
    ) -> Counter[str]:
        chance, ends_at = random.Random(self.seed), time.monotonic() + seconds
        caused = Counter[str]()
        for fault in itertools.cycle(chance.sample(FAULTS, len(FAULTS))):
            if time.monotonic() > ends_at:
                break
            caused[fault] += 1
            if fault == "restart":
                await store.stop()
                await asyncio.sleep(chance.uniform(0, 2))
                await store.start(folder)
            elif fault == "cut":
                await store.cut_feeds()
            else:
                os.kill(pid := chance.choice(running).pid, signal.SIGSTOP)
                if fault == "pause and cut":
                    await store.cut_feeds()
                await asyncio.sleep(chance.uniform(0.1, 3))
                os.kill(pid, signal.SIGCONT)
            await asyncio.sleep(chance.uniform(0.2, 3))
        return caused

    async def _hits(self, data: dict[str, object]) -> Table:
        rates: list[list[float]] = [[], []]
        async with (
            _store("Redis") as (store, _),
            gateways(store.url, 1) as [following],
            gateways(store.url, 1, feed=False) as [plain],
            clients([following.address, plain.address]) as both,
        ):
            for key in KEYS:
                await both[1].set(key, 1)
            await both[0].get(KEYS)
            before = [await _stat(client, b"get_misses") for client in both]
            for _ in range(HIT_ROUNDS):
                for client, found in zip(both, rates, strict=True):
                    found.append(await _hit_rate(client, self.seconds / HIT_ROUNDS))
            misses = [await _stat(x, b"get_misses") - n for x, n in zip(both, before, strict=True)]
        data.update(with_feed=rates[0], without=rates[1], misses=misses)
        rows = [
            ["Feed on", spread(rates[0], ",.0f"), str(misses[0]), spread(ratios(*rates))],
            ["Feed off", spread(rates[1], ",.0f"), str(misses[1]), ""],
        ]
        return Table("With no writes", ["", "hits/s", "misses", "ratio"], rows)

    async def _dump(self, data: dict[str, object]) -> Table:
        rows = []
        for part, histogram in (await read_during_dump(DUMP_ITEMS))._asdict().items():
            found = data[part] = histogram.summary_us()
            cells = (milliseconds(found.get(each)) for each in ("p50", "p99", "max"))
            rows.append([part, *cells, f"{histogram.count:,}"])
        title = f"Reads during memcached-tool dump of {DUMP_ITEMS:,} items"
        return Table(title, ["", "p50 ms", "p99 ms", "most ms", "reads"], rows)


@asynccontextmanager
async def _store(name: str) -> AsyncIterator[tuple[Restartable, Path]]:
    store = STORES[name]()
    with store.folder() as folder:
        try:
            await store.start(folder)
            yield store, folder
        finally:
            await store.stop()


async def _hit_rate(client: Client, seconds: float) -> float:
    """The requests are pipelined, so that the gateway and not this process sets the pace."""
    keys = KEYS * 4
    commands, began_at = b"".join(b"get %b\r\n" % key for key in keys), time.monotonic()
    hits = 0
    while (elapsed := time.monotonic() - began_at) < seconds:
        hits += (await client.ask(commands)).count(b"VALUE")
    return hits / elapsed


async def _stat(client: Client, name: bytes) -> int:
    words = (await client.ask(b"stats\r\n")).split()
    return int(words[words.index(name) + 1])
