"""Every command that reads a trace reads it alike, and says so."""

import json

import pytest
from click.testing import CliRunner

from microfuge import MicroFugeError
from microfuge.bench.load import plan
from microfuge.bench.simulator import studies
from microfuge.bench.workloads import Workload
from microfuge.cli.main import microfuge
from microfuge.core.traces import read_trace
from tests.core.traces.samples import SAMPLES
from tests.support import processes

SSD = {"bandwidthTable": [{"requestSize": 4096, "readBandwidth": 4096e3, "writeBandwidth": 409600}]}


@pytest.fixture(scope="module")
def cache():
    with processes.memcached() as server:
        yield f"127.0.0.1:{server.port}"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(studies, "ycsb_trace", lambda seed: ([(b"k", 1)], 1))
    (tmp_path / "ssd.json").write_text(json.dumps(SSD))

    def run(command, **files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        result = CliRunner().invoke(microfuge, command.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result

    return run


def plan_of(trace, more=""):
    return f'[server]\nprofile = "ssd.json"\n[tenants.a]\nslo = "100ms"\ntrace = "{trace}"\n{more}'


@pytest.mark.parametrize("name", [name for name in SAMPLES if "headless" not in name])
def test_all_four_commands_understand_the_same(run, cache, name):
    text, _, format, writes = SAMPLES[name]
    flag = f"--format {format}" if format else ""
    [line] = run(f"check {name} {flag}", **{name: text, "p": plan_of(name)}).output.splitlines()
    understood = line.partition(";")[0]
    assert f"3 rows, {3 - writes} reads and {writes} write" in understood
    assert understood.endswith("over 2s")
    replayed = run(f"bench replay {name} {cache} --speed 1000 {flag}")
    assert f"[READ], Operations, {3 - writes}" in replayed.stdout
    for result in (
        replayed,
        run(f"bench simulate eviction {name} {flag}"),
        run(f"plan admit p {flag}"),
    ):
        assert result.stderr.startswith(understood)


@pytest.mark.parametrize("op", ["op", "opcode", "whatever"])
def test_a_plan_counts_writes_as_writes_under_any_name(run, op):
    files = {"t": "W,4096,0\nW,4096,1\nR,4096,2\nW,4096,1000\n"}
    files["p"] = plan_of("t", f'columns = "{op},length,time_ms"')
    answer = json.loads(run("plan admit p --json --columns overruled", **files).stdout)
    assert answer["servers"][0]["tenants"]["a"]["bound_seconds"] == pytest.approx(0.029, abs=5e-4)


def test_a_row_with_a_count_is_that_many_requests_to_a_plan_and_a_replay(run, cache):
    counted = "op_time,key,op,op_count,size\n102,b,SET,1,10\n100,a,GET,5,10\n"
    spelled_out = "time_s,key,op,size\n" + "100,a,GET,10\n" * 5 + "102,b,SET,10\n"
    plans = [run("plan admit p --json", p=plan_of("t"), t=t).stdout for t in (spelled_out, counted)]
    assert plans[0] == plans[1]
    assert "[READ], Operations, 5" in run(f"bench replay t {cache} --speed 1000").stdout


def test_a_column_that_a_command_does_not_take_cannot_stop_it(run, cache):
    run("plan admit p", p=plan_of("t"), t="time_s,size,key,deadline\n0,1,,soon\n1,1,,soon\n")
    run(f"bench replay t {cache}", t="key,service\na,5\n")


def test_a_workloads_count_cuts_a_replay_short_only_with_a_warning(run, cache):
    result = run(f"bench replay t {cache} -P c --clients 8", t="a\n" * 1001)
    assert "only the first 1,000 requests are replayed" in result.stderr
    assert (
        "1,001 rows" in run(f"bench replay t {cache} -P c --clients 8 -p operationcount=0").stderr
    )


def test_a_trace_is_sorted_before_the_clock_starts(tmp_path, monkeypatch):
    (tmp_path / "t").write_text("time_s,key\n2,b\n0,a\n")
    replay = plan.Replay(read_trace(tmp_path / "t"), Workload())
    monkeypatch.setattr(plan, "sorted", None, raising=False)
    assert [(each.at, each.key) for each in replay.operations()] == [
        (0, b"mfbench:a"),
        (2, b"mfbench:b"),
    ]


def test_a_run_that_sent_nothing_fails(run, cache):
    with pytest.raises(MicroFugeError, match="no request was sent"):
        run(f"bench replay t {cache} --rate 0.001 --poisson --seconds 0.001", t="a\n")


def test_traces_of_one_name_are_simulated_apart(run, tmp_path):
    files = {"mon/keys": "a\nb\n" * 9, "tue/keys": "a\nb\nc\nd\n", "YCSB": "a\n"}
    run("bench simulate eviction mon/keys tue/keys YCSB --json out", **files)
    assert {"mon/keys", "tue/keys", "./YCSB", "YCSB"} <= set(
        json.loads((tmp_path / "out").read_text())
    )


@pytest.mark.parametrize("text", ["[cache]\nmemory = '1MB'", "# Ours\ncache.memory='1MB'", ""])
def test_settings_under_any_name_are_not_taken_for_a_trace(run, text):
    assert "is fine" in run("check ours.txt", **{"ours.txt": text}).output


def test_check_takes_the_profiles_that_the_planner_takes(run):
    assert "is fine" in run("check ssd.json").output
