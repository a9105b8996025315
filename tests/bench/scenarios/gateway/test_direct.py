from microfuge.bench.scenarios.gateway import direct


async def test_both_ways_of_choosing_meet_the_same_reads(monkeypatch):
    monkeypatch.setattr(direct, "LEAD_IN_SECONDS", 0)
    report = await direct.Direct([0.1], seconds=1, repeats=1).run()
    [by_chance], [by_choice] = report.data["load 0.1: random"], report.data["load 0.1: two choices"]
    assert by_chance["offered"] == by_choice["offered"] > 50
    assert by_choice["on_time"] > 0
    assert report.data["round_trips"] > 0
