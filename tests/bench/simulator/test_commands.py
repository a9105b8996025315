import json

import pytest
from click.testing import CliRunner

from microfuge.bench.simulator import studies
from microfuge.bench.simulator.overload import Case
from microfuge.cli.bench.simulate import simulate


@pytest.fixture
def run(tmp_path):
    def invoke(*arguments):
        result = CliRunner().invoke(simulate, [*map(str, arguments), "--json", tmp_path / "out"])
        assert result.exit_code == 0, result.output
        assert "simulated" in result.output
        return json.loads((tmp_path / "out").read_text())

    return invoke


def test_overload(run, monkeypatch):
    monkeypatch.setattr(studies, "CASES", [Case(4, 0.008)])
    [case] = run("overload", "--seeds", 2, "--calls", 500)["cases"]
    assert [each["goodput"] > 0.5 for each in case["runs"]] == [True, True]


def test_eviction_on_a_users_trace(run, monkeypatch, tmp_path):
    monkeypatch.setattr(studies, "ycsb_trace", lambda seed: ([(b"k", 1)], 1))
    (trace := tmp_path / "loop.txt").write_text("".join(f"k{n % 100}\n" for n in range(1000)))
    assert run("eviction", trace, "--cache", 0.5)["loop.txt"]["LRU"]["misses"] == 1


def test_near_capacity_we_miss_far_fewer_deadlines_than_lru(run):
    figures = run("headline", 800, "--records", 3000, "--cached", 700)
    assert figures["microfuge"]["800"]["missed"] < figures["lru"]["800"]["missed"] / 4
