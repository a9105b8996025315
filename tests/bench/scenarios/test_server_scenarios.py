"""Speed, memory and tenants end to end, too briefly for their figures to mean anything."""

import json
import os
import sys

import pytest

from microfuge.bench.scenarios.cache.speed import Speed
from microfuge.bench.scenarios.cache.speed_cases import CASES
from microfuge.bench.scenarios.gateway import tenants
from microfuge.bench.scenarios.harness.systems import Setup
from microfuge.bench.simulator.store import StoreModel
from microfuge.core.errors import SettingsError
from tests.bench.support import command

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs epoll and /proc")


def shrunk(case):
    arms = {
        label: arm._replace(items=60, connections=3, tenants=min(arm.tenants, 3))
        for label, arm in case.arms.items()
    }
    return case._replace(arms=arms)


async def test_speed_divides_each_run_by_its_partner():
    if len(cores := os.sched_getaffinity(0)) < 2:
        pytest.skip("needs two cores")
    cases = {name: shrunk(CASES[name]) for name in ("hit-1kb-pipelined", "tenants")}
    report = await Speed(cases, seconds=0.01, repeats=2).run()
    measured = json.loads(report.as_json())["cases"]
    assert list(measured["tenants"]["ratios"]) == ["cache / cache base"]
    runs, ratios = measured["hit-1kb-pipelined"].values()
    assert ratios["gateway / cache"]["per_second"] == [
        runs["gateway"][n]["per_second"] / runs["cache"][n]["per_second"] for n in range(2)
    ]
    assert all(figure > 0 for own in runs.values() for run in own for figure in run.values())
    assert os.sched_getaffinity(0) == cores


@pytest.mark.parametrize(
    ("target", "value", "message"),
    [
        ("sys.platform", "darwin", "needs Linux"),
        ("os.sched_getaffinity", lambda _: {0}, "two cores"),
    ],
)
async def test_speed_refuses_a_machine_that_it_cannot_measure(monkeypatch, target, value, message):
    with monkeypatch.context() as patch, pytest.raises(SettingsError, match=message):
        patch.setattr(target, value)
        await Speed(CASES, 1, 1).run()


def test_a_case_that_does_not_exist_is_named():
    [line] = command("bench", "scenario", "speed", "--cases=hit-*,hot").stderr.splitlines()
    assert "'hot' matches none of hit-100b-single" in line


def test_memory_overfills_each_cache_and_keeps_survivors(tmp_path):
    flags = "--memory=4MB", "--repeats=1", "--json", tmp_path / "r"
    result = command("bench", "scenario", "memory", *flags)
    assert result.returncode == 0, result.stderr
    runs = json.loads((tmp_path / "r").read_text())["runs"]
    for [[full]] in (runs["cache"], runs["memcached"]):
        assert full["resident_mb"] - full["idle_mb"] > 2
        assert 0 < full["items"] < (4 << 20) / 113
    assert all(0 < stage["survivors"] < stage["items"] for stage in runs["shifting"][0])


async def test_tenants_measures_each_neighbour_at_the_store(monkeypatch):
    monkeypatch.setattr(tenants, "ONSET_SECONDS", 0)
    monkeypatch.setattr(tenants, "ITEM_BYTES", 50_000)
    monkeypatch.setattr(tenants, "FLOOD_LOAD", 1)
    monkeypatch.setattr("microfuge.bench.scenarios.harness.tenants.NEIGHBOUR_NICENESS", 0)
    setup = Setup(tenants.MEMORY_MB, StoreModel(slots=2))
    report = await tenants.Tenants(setup, tenants.CASES, 0.5, seconds=1, repeats=1).run()
    data = json.loads(report.as_json())
    [alone], [flood], [scan] = data["runs"].values()
    assert alone["noisy_share_of_store"] == 0 < scan["noisy_share_of_store"]
    assert alone["noisy_reads_per_second"] == 0 < flood["noisy_reads_per_second"]
    change = 100 * (flood["on_time"] - alone["on_time"])
    assert data["change_in_points"]["flood"]["on_time"] == [change]
    [shares] = data["weights"]["shares_of_store"]
    for_weight = shares["one"], shares["two"] / 2, shares["four"] / 4
    assert data["weights"]["min_max_ratio"] == [min(for_weight) / max(for_weight)]
