import numpy as np

from microfuge.scheduler.planning.model import TenantDemand
from microfuge.scheduler.planning.planner import load_of
from microfuge.scheduler.planning.trace import Trace
from microfuge.scheduler.planning.work import Server


def server(concurrency=1, link=None):
    """A byte is a microsecond of the store's work."""
    return Server(lambda trace: trace.sizes / 1e6, concurrency, link)


def trace_of(times, work):
    times = np.asarray(times, float)
    return Trace(
        times, np.arange(len(times)) % 3 == 0, np.broadcast_to(work, len(times)) * 1e6, None
    )


def periodic(burst, period, work=0.001, periods=20):
    """`burst` requests at once, every `period`."""
    return trace_of(np.repeat(np.arange(periods) * period, burst), work)


def bursty(seed, seconds=60, bursts=40, most=30, work=0.001):
    random = np.random.default_rng(seed)
    starts = np.repeat(random.uniform(0, seconds, bursts), random.integers(1, most, bursts))
    times = np.sort(starts + random.exponential(0.01, len(starts)))
    return trace_of(times, random.uniform(0.2, 1.8, len(times)) * work)


def demand(name, goal, trace, on=None, percentile=100.0, group=None):
    load = load_of(trace, on or server(), modelled=percentile < 100)
    return TenantDemand(name, goal, load, percentile, group)
