import json
import re
import sys

import pytest
import redis
from click.testing import CliRunner

from microfuge import MicroFugeError
from microfuge.cli.bench.commands import bench as bench_command
from tests.bench.support import command
from tests.support import processes


@pytest.fixture(scope="module")
def store():
    with processes.redis_server() as server:
        yield server


@pytest.fixture(scope="module")
def gateway(store):
    with processes.microfuge("serve", "--store", f"redis://127.0.0.1:{store.port}") as server:
        yield f"127.0.0.1:{server.port}"


@pytest.fixture
def cache():
    with processes.memcached() as server:
        yield f"127.0.0.1:{server.port}"


@pytest.fixture
def bench(tmp_path):
    def bench(*arguments):
        arguments = [*map(str, arguments), "--json", str(tmp_path / "out.json")]
        result = CliRunner().invoke(bench_command, arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result, json.loads((tmp_path / "out.json").read_text())

    return bench


@pytest.mark.parametrize("name", "abcdef")
def test_each_core_workload_runs_through_a_gateway_under_its_own_prefix(
    bench, gateway, store, name
):
    common = gateway, "-P", name, "-p", "recordcount=50", "--dialect=best-effort"
    bench("load", *common, "-threads", 4)
    result, report = bench("run", *common, "-p", "operationcount=60")
    assert (report["total"]["offered"], report["causes"], report["not_found"]) == (60, {}, 0)
    assert re.search(r"^\[OVERALL\], Throughput\(ops/sec\), [0-9.]+$", result.stdout, re.M)
    assert all(line.startswith("[") for line in result.stdout.splitlines())
    with redis.Redis(*store.address) as client:
        assert all(key.startswith(b"mfbench:") for key in client.scan_iter())


def test_tenants_share_the_load_and_are_reported_apart(bench, cache, store, tmp_path):
    properties = [
        "tenant.shop.share=3",
        "tenant.shop.deadlines=20ms",
        f"tenant.batch.address=redis://127.0.0.1:{store.port}",
        "operationcount=400",
    ]
    (tmp_path / "<b>").write_text("\n".join(properties))
    flags = "--rate=2000", "--poisson", "--html", tmp_path / "r.html"
    _, report = bench("run", cache, "-P", tmp_path / "<b>", *flags)
    offered = {name: own["offered"] for name, own in report["by_tenant"].items()}
    assert offered == pytest.approx({"shop": 300, "batch": 100}, abs=30)
    assert {"shop, 20 ms", "batch, 10-30 ms"} < report["by_tenant_and_deadline"].keys()
    page = (tmp_path / "r.html").read_text()
    assert page.count("<svg") == 2
    assert not re.search(r"""<script|<b>|(src|href)=["'](?!#)""", page)


@pytest.mark.parametrize(("flag", "absent"), [("--clients=1", 3), ("--preload", 0), ("--fill", 2)])
def test_a_trace_is_replayed(bench, cache, tmp_path, flag, absent):
    (tmp_path / "t.csv").write_text("time_ms,key\n0,a\n5,b\n9,a\n")
    pace = [] if flag == "--preload" else ["--clients=1"]
    _, report = bench("replay", tmp_path / "t.csv", cache, flag, *pace)
    assert (report["total"]["offered"], report["not_found"]) == (3, absent)
    assert ("trace's speed" in report["setup"]) == (not pace)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "-P", "c"], "give a HOST:PORT"),
        (["run", "nowhere", "-P", "c"], "not HOST:PORT or a store URL"),
        (["run", "CACHE"], "say how long"),
        (["run", "CACHE", "-P", "absent"], "absent: No such file"),
        (["run", "CLOSED", "-P", "c"], "cannot connect"),
        (["run", "CACHE", "-P", "c", "--html", "absent/r.html"], "folder is missing"),
        (["load", "CACHE", "-p", "recordcount=1", "-p", "fieldlength=200000"], "every request"),
    ],
)
def test_a_mistake_is_named(bench, cache, arguments, message):
    places = {"CACHE": cache, "CLOSED": f"127.0.0.1:{processes.free_port()}"}
    with pytest.raises(MicroFugeError, match=message):
        bench(*(places.get(each, each) for each in arguments))


def test_starting_a_server_imports_none_of_the_bench():
    code = (
        "import sys; from microfuge.cli.main import microfuge;"
        "microfuge.main(['serve', '--help'], standalone_mode=False);"
        "assert not {'microfuge.bench', 'rich', 'numpy'} & sys.modules.keys()"
    )
    assert command(program=[sys.executable, "-c", code]).returncode == 0


def test_a_command_of_the_bench_imports_no_other_scenario():
    code = (
        "import sys; from microfuge.cli.main import microfuge;"
        "microfuge.main(['bench', 'scenario', 'clients', '--help'], standalone_mode=False);"
        "others = {f'microfuge.bench.scenarios.{each}' for each in ('soak', 'cluster', 'gateway')};"
        "assert not {'aiohttp', *others} & sys.modules.keys()"
    )
    assert command(program=[sys.executable, "-c", code]).returncode == 0
