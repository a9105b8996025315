from microfuge.bench.scenarios.cluster import failover


async def test_the_failover_scenario_runs(monkeypatch):
    monkeypatch.setattr(failover, "NODES", 2)
    found = (await failover.Failover(["stop"], repeats=1).run()).data["stop"]
    assert len(found["seconds"]) == 1
    assert found["lost"] == 0
