import json

import numpy as np
import pytest
from click.testing import CliRunner

from microfuge.bench.simulator.planning import packing
from microfuge.bench.simulator.planning.replay import cross_link
from microfuge.cli.bench.planning import planning
from tests.scheduler.planning.support import bursty


@pytest.fixture
def study(tmp_path):
    """The last of six tenants sends five times as much work in the second half of its trace."""
    text = "[server]\nconcurrency = 1\n"
    for number in range(6):
        trace = bursty(number, seconds=200, bursts=30)
        services = trace.sizes * np.where((number == 5) & (trace.times > 120), 5, 1)
        rows = np.column_stack([trace.times, services])
        np.savetxt(tmp_path / f"{number}.csv", rows, "%.6f", ",", header="time_s,service_us")
        text += f'[tenants.t{number}]\nslo = "120ms"\ntrace = "{number}.csv"\n'
    (tmp_path / "plan.toml").write_text(text.replace('120ms"\ntrace = "5', '1s"\ntrace = "5'))

    def study(name, *flags):
        file = [] if name == "length" else [str(tmp_path / "plan.toml")]
        arguments = [name, *file, *flags, "--json", str(tmp_path / "out.json")]
        output = CliRunner().invoke(planning, arguments, catch_exceptions=False).output
        return json.loads((tmp_path / "out.json").read_text()), output

    return study


def test_a_link_lets_a_higher_priority_cut_in():
    done = cross_link(np.array([0.0, 1, 2, 20]), np.array([5.0, 2, 1, 1]), [1, 1, 0, 1])
    assert done.tolist() == [6, 8, 3, 21]


def test_packing_compares_the_rules(study, monkeypatch):
    monkeypatch.setattr(packing, "LONG_REPACK", 20)
    monkeypatch.setattr(packing, "REPACK_TRIES", 20)
    drawn = study("packing", "--drawn", "20")[0]["drawn"]
    assert drawn["compact, first fit"]["servers"] < drawn["1.5 times the mean rate"]["servers"]


def test_bounds_reports_the_tenant_that_changed(study):
    data, output = study("bounds", "--method", "compact")
    traced, aligned, _, held_out = data["compact"].values()
    assert not any(each["over_bound"] for each in traced + aligned)
    assert sum(each["worst"] for each in aligned) > sum(each["worst"] for each in traced)
    assert "t5" in [each["tenant"] for each in held_out if each["over_bound"]]
    assert "every tenant over its bound" in output


def test_admission_counts_both_methods(study):
    whole = study("admission", "--orders", "2")[0]["whole traces"]
    assert whole["ratio"] > 1 and all(each["tail"] <= each["goal"] for each in whole["replays"])


def test_length_runs_the_real_command(study):
    runs = study("length", "--rows", "2000")[0]["runs"]
    assert [run["rows"] for run in runs] == [2000] and runs[0]["peak_bytes"] > 1e7
