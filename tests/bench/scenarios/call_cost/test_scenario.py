"""The scenario of call costs end to end, too briefly for its figures to mean anything."""

import json
import os
import sys
from contextlib import AsyncExitStack

import pytest

from microfuge.bench.scenarios.call_cost import calls
from microfuge.bench.scenarios.call_cost.scenario import CASES, CallCost
from microfuge.bench.scenarios.call_cost.servers import Servers
from microfuge.core.errors import MicroFugeError

pytestmark = [
    pytest.mark.skipif(
        sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2,
        reason="needs epoll, /proc and two cores",
    ),
    pytest.mark.slow,
]


async def test_each_run_is_divided_by_its_partner():
    report = json.loads((await CallCost(CASES, seconds=0.02, repeats=1).run()).as_json())
    for name in ("miss", "write", "multi-get", "rejection"):
        [ours], [theirs] = report[name]["runs"].values()
        assert report[name]["ratios"] == [ours["server_us"] / theirs["server_us"]]
    for name in ("overload-3x", "overload-10x"):
        [run] = report[name]["runs"]
        assert run["capacity"] > 0
        assert 0 <= run["hits_on_time"] <= 1


async def test_hits_do_not_pass_for_misses():
    async with AsyncExitStack() as stack:
        servers, keys = Servers(stack), range(8)
        redis = await servers.redis(keys)
        gateway = await servers.gateway(redis.address)
        unflushed = calls.Calls(gateway, calls.one_at_a_time(calls.GET), keys_read=1)
        with pytest.raises(MicroFugeError, match=r"8 calls read only \d keys in Redis"):
            for _ in range(10):  # A stall can cost a gateway its copies.
                unflushed.measure(redis, keys, seconds=10)
