"""The generator under a virtual clock, where every figure is exact."""

import asyncio
import itertools

import pytest

from microfuge import Rejected, StoreError
from microfuge.bench.load.arrivals import Phase, even, poisson
from microfuge.bench.load.generator import Generator, TenantLoad
from microfuge.bench.load.latencies import Latencies
from microfuge.bench.load.tally import Counts, Tally
from microfuge.bench.load.targets.caches import LocalLRU
from microfuge.bench.load.ycsb import ycsb_lines
from microfuge.bench.workloads import DeadlineMix, Kind, Operation
from tests.bench.support import LoopClock, in_virtual_time


class Run:
    def __init__(self, get, timeout=5, **options):
        self.tally, self.latencies = Tally(), Latencies()
        observers = self.tally.add, self.latencies.add
        self.generator = Generator(*observers, timeout=timeout, clock=LoopClock(), **options)
        target = LocalLRU(0)
        target.get = lambda key, deadline: get(int(key))
        tenant = TenantLoad("t", target, DeadlineMix.parse("50ms"))
        self.requests = ((tenant, Operation(Kind.READ, b"%d" % n)) for n in itertools.count())

    def open(self, rate, seconds):
        schedule = zip(even(Phase(rate, seconds)), self.requests, strict=False)
        in_virtual_time(self.generator.open_loop(schedule))
        return self

    def lines(self):
        lines = ycsb_lines(self.tally, self.latencies, self.generator.elapsed)
        return {name: float(value) for name, _, value in (x.rpartition(", ") for x in lines)}


def test_a_server_frozen_for_one_second_in_ten_shows_in_the_99th_percentile():
    async def get(_):
        if 4 <= (now := asyncio.get_running_loop().time()) < 5:
            await asyncio.sleep(5 - now)

    run = Run(get).open(1000, 10)
    assert run.tally.total == 10_000
    assert run.lines()["[Intended-READ], 99thPercentileLatency(us)"] == pytest.approx(9e5, rel=0.01)
    assert not run.tally.lag.warnings()


def test_a_generator_that_is_held_up_counts_the_wait_and_warns():
    async def get(number):
        if number == 100:
            asyncio.get_running_loop().block(1)

    run = Run(get).open(100, 10)
    assert run.lines()["[READ], 95thPercentileLatency(us)"] == 0
    assert run.lines()["[Intended-READ], 95thPercentileLatency(us)"] == pytest.approx(5e5, rel=0.03)
    assert "fell behind" in run.tally.lag.warnings()[0]


def test_a_generator_that_cannot_keep_up_quits():
    async def get(_):
        asyncio.get_running_loop().block(0.1)

    assert "could not keep up" in Run(get).open(1000, 1e9).generator.warnings[0]


def test_fast_rejections_do_not_flatter_the_median():
    async def get(number):
        await asyncio.sleep(0.001 if number < 100 else 0.02)
        if number < 100:
            raise Rejected("deadline")

    run = Run(get).open(198, 1)
    assert run.tally.counts() == Counts(on_time=98, rejected=100)
    assert run.tally.counts().missed == 100 / 198
    assert run.lines()["[READ], 50thPercentileLatency(us)"] == pytest.approx(20_000, rel=0.001)
    assert run.lines()["[READ], MinLatency(us)"] == 20_000
    assert run.lines()["[READ-REJECTED], 50thPercentileLatency(us)"] == 1000


def test_late_failed_and_unanswered_requests_are_told_apart():
    async def get(number):
        await asyncio.sleep([0.049, 0.051, 0, 1e6][number])
        if number == 2:
            raise StoreError("broken")

    tally = Run(get).open(4, 1).tally
    assert tally.counts() == Counts(on_time=1, late=1, failed=2)
    assert tally.causes == {"broken": 1, "no answer in 5 s": 1}


def test_requests_beyond_the_bound_fail_unsent():
    run = Run(lambda _: asyncio.sleep(2), max_outstanding=10).open(100, 1)
    assert run.tally.counts() == Counts(late=10, failed=90)


def test_a_closed_loop_keeps_its_clients_busy_until_the_time_is_up():
    run = Run(lambda _: asyncio.sleep(0.25))
    in_virtual_time(run.generator.closed_loop(run.requests, clients=3, seconds=1.9))
    assert run.tally.total == 24


def test_a_run_can_be_stopped():
    run = Run(lambda _: asyncio.sleep(1e6))
    with pytest.raises(TimeoutError):
        in_virtual_time(asyncio.wait_for(run.generator.closed_loop(run.requests, clients=3), 1))
    assert run.tally.total == 0


def test_poisson_arrivals_keep_each_phases_rate():
    moments = list(poisson([Phase(1000, 5), Phase(100, 10)], seed=1))
    assert moments == sorted(moments)
    assert sum(at < 5 for at in moments) == pytest.approx(5000, rel=0.05)
    assert sum(at >= 5 for at in moments) == pytest.approx(1000, rel=0.1)
