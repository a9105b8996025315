import json

import pytest
from click.testing import CliRunner

from microfuge.bench.scenarios.soak.deployment import Deployment, Reading
from microfuge.bench.scenarios.soak.ledger import History, Version, explains
from microfuge.bench.scenarios.soak.scenario import leaks
from microfuge.cli.bench.soak import soak


def run_soak(tmp_path):
    result = CliRunner().invoke(soak, ["--seconds", "3", "--json", str(tmp_path / "soak.json")])
    assert (tmp_path / "soak.json").exists(), (result.exception, result.output)
    return result, json.dumps(json.loads((tmp_path / "soak.json").read_text()))


def test_a_short_soak_passes(tmp_path):
    result, report = run_soak(tmp_path)
    assert result.exit_code == 0, result.exception
    assert "Soak: passed" in report


def test_a_store_that_forgets_fails_the_soak(tmp_path, monkeypatch):
    start = Deployment._start_redis

    async def start_empty(deployment):
        for file in deployment._folder.glob("appendonlydir/*"):
            file.unlink()
        await start(deployment)

    monkeypatch.setattr(Deployment, "_start_redis", start_empty)
    result, report = run_soak(tmp_path)
    assert result.exit_code != 0
    assert "had lost writes" in report
    assert "had wrong values" in report


def test_a_read_may_see_only_what_was_possible_while_it_ran():
    history, old, new = History(), Version(b"old"), Version(b"new", kept_until=5, gone_by=7)
    history.acknowledge(old)
    with history.reading() as during:
        history.send([new])
        history.acknowledge(new)
    assert explains(during, b"old", 0, 1)
    assert explains(during, b"new", 0, 1)
    assert not explains(history.possible, b"old", 1, 2)
    assert not explains(history.possible, None, 1, 2)
    assert explains(history.possible, None, 4, 6)
    assert not explains(history.possible, b"new", 8, 9)


@pytest.mark.parametrize("name", Reading._fields)
def test_steady_growth_is_a_leak_and_warming_up_is_not(name):
    flat = Reading(50, 30, 0)
    assert not list(leaks([Reading(20, 10, 0)] * 10 + [flat] * 50))
    [failure] = leaks([flat._replace(**{name: n / 2}) for n in range(60)])
    assert name in failure
