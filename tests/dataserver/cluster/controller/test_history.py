import asyncio

import pytest

from microfuge.core.metrics import Metric
from microfuge.dataserver.cluster import state
from microfuge.dataserver.cluster.controller import history
from microfuge.dataserver.cluster.etcd.client import EtcdError, Put
from tests.support.dataserver import until


@pytest.fixture(autouse=True)
def _small_steps(monkeypatch):
    monkeypatch.setattr(history, "STEP_BYTES", 100_000)
    monkeypatch.setattr("microfuge.dataserver.cluster.policy.demand.PERIOD_SECONDS", 0.02)


async def report_until(cluster, condition):
    report = state.Report(capacity=1, reads={}, writes={}, queued={"x" * 20_000: 0})
    async with asyncio.timeout(30):
        while not await condition():
            await cluster.etcd.commit({state.REPORTS + "n": Put(report.encode())})


async def test_history_is_dropped_once_it_is_large_however_young(cluster):
    await cluster.add_controller()
    _, first = await cluster.etcd.read("")

    async def is_compacted():
        try:
            await cluster.etcd.call("kv/range", {"key": "AA==", "revision": first})
        except EtcdError as error:
            return "compacted" in str(error)
        return False

    await report_until(cluster, is_compacted)


async def test_a_refused_compaction_is_a_metric_and_says_what_to_do(cluster, caplog):
    controller = await cluster.add_controller()

    async def refuse(_):
        raise EtcdError("permission denied", 7)

    async def has_failed():
        return Metric.CONTROLLER_COMPACTION_FAILED.at(True) in controller.samples()

    controller._etcd.compact = refuse
    await report_until(cluster, has_failed)
    await until(lambda: "--auto-compaction-retention" in caplog.text)


async def test_nodes_do_not_report_while_no_controller_drops_old_reports(cluster):
    await cluster.start(nodes=1)
    await cluster.stop(cluster.controller)
    before, _ = await cluster.etcd.read(state.REPORTS)
    report = state.Report(capacity=1, reads={}, writes={}, queued={})
    await cluster.nodes["n0"]._membership.report(report)
    assert (await cluster.etcd.read(state.REPORTS))[0] == before
