import pytest

from microfuge.bench.scenarios.feeds import scenario, traffic


def test_a_read_is_out_of_date_from_the_next_acknowledged_write():
    load, key = traffic.Traffic(1), traffic.KEYS[0]
    load._acknowledged[key] += [(1, 10.0), (3, 20.0), (4, 30.0)]
    load.note_read(key, 4, sent_at=99)
    load.note_read(key, 1, sent_at=19)
    assert load.most_out_of_date == 0
    load.note_read(key, 2, sent_at=35)
    assert load.most_out_of_date == 15


@pytest.mark.slow
async def test_under_faults_no_value_is_two_seconds_out_of_date(monkeypatch):
    monkeypatch.setattr(scenario, "GATEWAYS", 2)
    found = (await scenario.Agreement(["faults"], seconds=1.5).run()).data["faults"]
    assert found["Redis"]["most_out_of_date"] < 2
    assert found["PostgreSQL"]["most_out_of_date"] < 2
    assert found["Redis, with the feed off"]["most_out_of_date"] > 2


@pytest.mark.slow
async def test_the_other_cases_run(monkeypatch):
    monkeypatch.setattr(scenario, "DUMP_ITEMS", 2000)
    monkeypatch.setattr(scenario, "GATEWAYS", 2)
    data = (await scenario.Agreement(["seen", "hits", "dump"], seconds=0.2).run()).data
    assert len(data["seen"]) == 3
    assert min(data["hits"]["with_feed"]) > 0
    assert data["dump"]["whole"]["p99"] > 0
