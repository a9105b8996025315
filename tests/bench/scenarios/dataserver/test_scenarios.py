import pytest

from microfuge.bench.scenarios.dataserver import (
    cost,
    counted,
    reservations,
    shares,
    throughput,
    tiers,
    vops,
)
from microfuge.bench.scenarios.dataserver.baselines import BASELINES
from microfuge.bench.scenarios.dataserver.harness import EMULATED, OFF, OURS, REAL
from microfuge.bench.scenarios.dataserver.load import RING, SLOW_PREFIX, BusyTenant
from microfuge.clients import Record
from tests.support.dataserver import dataserver, store_of


def test_a_tenants_requests_have_its_mix_and_its_hit_ratio():
    requests = BusyTenant("t", put_share=0.1, hit_ratio=0.99).requests(seed=1)
    assert sum(request.write for request in requests) == RING * 0.1
    assert sum(request.key.startswith(SLOW_PREFIX.encode()) for request in requests) == RING * 0.01


@pytest.mark.parametrize("name", BASELINES)
async def test_every_baseline_is_a_working_store(tmp_path, name):
    tenants, own = {"a": {"slow_prefixes": ["k"]}}, {"slow_dir": str(tmp_path / "slow")}
    server = dataserver(tmp_path / "fast", tenants, scheduling=BASELINES[name], **own)
    async with server, store_of(server) as store:
        await store.put(b"k", bytes(2 << 20))
        server.node.end_period()
        assert await store.get(b"k") == Record(bytes(2 << 20))


@pytest.mark.parametrize(
    "scenario", [shares.Shares, vops.Vops, reservations.ReservedRates, tiers.Tiers, cost.Cost]
)
async def test_a_scenario_reports_a_bottleneck_and_leaves_no_file(tmp_path, monkeypatch, scenario):
    monkeypatch.setattr("microfuge.bench.scenarios.dataserver.load.DATA_BYTES", 256 << 10)
    monkeypatch.setattr(shares, "CASES", {"two": [BusyTenant("a"), BusyTenant("b", weight=2)]})
    monkeypatch.setattr(cost, "TURNS", 1)
    for module, system in [(vops, OURS), (reservations, OURS), (tiers, OFF)]:
        monkeypatch.setattr(module, "SYSTEMS", [system])
    report = await scenario([EMULATED], tmp_path, seconds=0.1, warm_up=0.1).run()
    [table] = report.tables
    assert all(len(row) == len(table.columns) and row[-1] for row in table.rows)
    assert EMULATED in report.as_json()
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
async def test_throughput_is_measured_beside_redis_in_every_case(tmp_path, monkeypatch):
    monkeypatch.setattr(throughput, "TURNS", 1)
    report = await throughput.Throughput([REAL], tmp_path, seconds=0.05, warm_up=0).run()
    assert [each["ratio"] > 0 for each in report.data.values()] == [True] * 3
    assert not list(tmp_path.iterdir())


async def test_the_bytes_charged_for_puts_are_the_kernels(tmp_path, monkeypatch):
    monkeypatch.setattr(counted, "CASES", {"puts": [BusyTenant("a", put_share=1)]})
    monkeypatch.setattr(counted, "SETTLING_SECONDS", 0.1)
    monkeypatch.setattr(
        "microfuge.bench.scenarios.dataserver.harness.DataServerHarness.push", push_one_window
    )
    report = await counted.CountedBytes([REAL], tmp_path, seconds=0, warm_up=0).run()
    written = report.data["puts"]["written"]
    if not written["kernel"]:
        pytest.skip("the kernel counts no IO on the temporary folder's file system")
    assert written["requests"] == pytest.approx(written["kernel"], rel=0.1)


def push_one_window(harness, on):
    """Too little for a flush, which would be counted only a second later."""
    [connection] = harness._every_connection()
    connection.push(on)
    connection.push(False)
