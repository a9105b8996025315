import json
import shutil
import sys

import pytest
from click.testing import CliRunner
from playwright.sync_api import sync_playwright
from pymemcache.client.base import Client

from microfuge import SettingsError
from microfuge.cli.plan.commands import plan
from microfuge.core.settings.file import load_settings
from tests.admin.test_page import QUIET
from tests.bench.support import command
from tests.support.processes import MICROFUGE, free_port, running
from tests.support.public_data import public_data

SERVER = '[server]\nconcurrency = 2\nnetwork = "1Gbit"\n'


def tenant(name, slo="100ms", more=""):
    return f'[tenants."{name}"]\nslo = "{slo}"\ntrace = "t.csv"\n{more}\n'


@pytest.fixture
def run(tmp_path):
    """Each tenant has bursts of 40 ms of work."""
    rows = (f"{second}000000,1000,read,2000\n" for second in range(0, 50, 10) for _ in range(40))
    (tmp_path / "t.csv").write_text("time_us,bytes,kind,service_us\n" + "".join(rows))

    def run(text, name, *flags):
        (tmp_path / "plan.toml").write_text(text)
        arguments = [name, str(tmp_path / "plan.toml"), *map(str, flags)]
        result = CliRunner().invoke(plan, arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout) if "--json" in flags else result.output

    return run


def where(answer):
    return {server["name"]: list(server["tenants"]) for server in answer["servers"]}


THREE = SERVER + tenant("a") + tenant("b") + tenant("c")


def test_admit_shows_each_bound_beside_its_goal_and_why_one_was_refused(run):
    text = " ".join(run(THREE, "admit").split())
    assert " a 100ms 83.9" in text and "2 of 3 tenants fit on 1 server" in text
    assert "Refused c with it, the bound of a would be 124" in text


def test_an_impossible_goal_is_an_answer(run, tmp_path):
    for method in ("worst-case", "compact", "stochastic"):
        flags = "--method", method, "--json", "--html", tmp_path / "r.html"
        answer = run(SERVER + tenant("a", "1us"), "place", *flags)
        assert answer["servers"] == [] and "even alone" in answer["rejected"]["a"]["reason"]


def test_the_method_follows_the_goals_and_the_command(run):
    assert run(THREE, "admit", "--json")["method"] == "worst-case"
    assert run(THREE, "place", "--json")["method"] == "compact"
    assert run(THREE + "percentile = 99", "place", "--json")["method"] == "stochastic"
    assert run(THREE, "admit", "--json", "--percentile", "99")["method"] == "stochastic"


def test_a_margin_comes_from_the_tenant_or_else_the_flag(run):
    assert len(run(THREE, "place", "--json", "--margin", "30%")["servers"]) == 3
    own = SERVER + tenant("a", more="margin = 0") + tenant("b", more='margin = "0%"')
    assert len(run(own, "place", "--json", "--margin", "30%")["servers"]) == 1


def test_a_later_plan_keeps_servers_and_ports(run, tmp_path):
    first = run(THREE, "place", "--json")
    assert where(first) == {"server-1": ["a", "b"], "server-2": ["c"]}
    (saved := tmp_path / "first.json").write_text(json.dumps(first))
    later = run(
        SERVER + tenant("new") + tenant("c") + tenant("b"), "place", "--json", "--from", saved
    )
    assert where(later) == {"server-1": ["b", "new"], "server-2": ["c"]}
    ports = {name: each["listen"][-5:] for name, each in later["servers"][0]["tenants"].items()}
    assert ports == {"b": "12002", "new": "12004"}
    with pytest.raises(SettingsError, match="has 2 servers, and this plan may have 1"):
        run(THREE, "admit", "--from", saved)
    with pytest.raises(SettingsError, match="not a plan saved by --json"):
        run(THREE, "admit", "--from", tmp_path / "t.csv")


def test_a_gateway_loads_the_settings_as_they_are(run, tmp_path, monkeypatch):
    monkeypatch.setenv("B_TOKEN", "secret")
    port, main = free_port(), free_port()
    text = SERVER + tenant("a.1", more=f'listen = "127.0.0.1:{port}"')
    text += tenant("b", "0.3s", 'token_env = "B_TOKEN"')
    [server] = run(text, "admit", "--json", "--settings", tmp_path / "out")["servers"]
    settings = load_settings(path := tmp_path / "out/server-1.toml")
    assert settings.store.concurrency == 2
    for name, planned in server["tenants"].items():
        storage, loaded = planned["stages"]["storage"], settings.tenants[name]
        assert (loaded.priority, loaded.deadline) == (storage["priority"], planned["slo_seconds"])
        assert [(each.rate, pytest.approx(each.burst)) for each in loaded.buckets] == [
            (each["rate"], each["burst_seconds"]) for each in storage["buckets"]
        ]
    serve = [*MICROFUGE, "serve", "--config", path, "--listen", f"127.0.0.1:{main}"]
    with running(serve, port, cwd=tmp_path):
        client = Client(("127.0.0.1", port), default_noreply=False)
        assert client.set("k", b"v") and client.get("k") == b"v"
        client.close()


def test_settings_never_replace_a_file_of_the_user_s(run, tmp_path):
    (tmp_path / "server-2.toml").write_text("# mine")
    with pytest.raises(SettingsError, match=r"server-2\.toml is not from `microfuge plan`"):
        run(THREE, "place", "--settings", tmp_path)
    assert [path.read_text() for path in tmp_path.glob("server-*")] == ["# mine"]
    assert "server-2.toml is not part of this plan" in run(THREE, "admit", "--settings", tmp_path)


def test_the_report_draws_every_curve_and_keeps_text_as_text(run, tmp_path):
    run(THREE, "admit")
    odd = (tmp_path / "plan.toml").rename(tmp_path / "<b>.toml")
    CliRunner().invoke(plan, ["admit", str(odd), "--html", str(tmp_path / "r.html")])
    page = (tmp_path / "r.html").read_text()
    assert page.count("<polyline") == 9 and "<circle" in page and "over a goal of 100ms" in page
    assert "&lt;b&gt;.toml" in page and "<b>" not in page


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SERVER, "tenants: is required"),
        ("[server]\n" + tenant("a"), "server: give a device's profile, or the store's concurrency"),
        (THREE.replace("1Gbit", "1GB"), "server.network: '1GB' is not a speed in bits"),
        (THREE.replace("1Gbit", "100MBps"), "server.network: '100MBps' is not a speed in bits"),
        (THREE.replace('"100ms"', "100"), "tenants.a.slo: 100 needs a unit"),
        (THREE + "percentile = 0.999", "tenants.c.percentile: 0.999 is not a percentile from 50"),
        (THREE + "margin = 10", 'tenants.c.margin: 10 is not a margin such as "10%"'),
        (THREE + "percentil = 99", "did you mean percentile"),
        (THREE + tenant("A"), "a and A have the same name"),
        (THREE + tenant("../x"), "the tenant name"),
        (THREE + 'listen = "nowhere"', "tenants.c.listen: 'nowhere' is not HOST:PORT"),
        (THREE.replace("t.csv", "none.csv"), "none.csv: No such file"),
        (THREE + 'columns = "time_us,bytes,kind,x"', "t.csv: no service times"),
        (THREE + 'columns = "time_us,x,kind,service_us"', "t.csv: no column is named `bytes`"),
        (THREE.replace("concurrency = 2", 'profile = "t.csv"'), "t.csv is not a device profile"),
    ],
    ids=lambda _: "",
)
def test_a_bad_plan_file_names_the_cause(run, text, message):
    with pytest.raises(SettingsError, match=message):
        run(text, "admit")


def test_without_the_extra_it_says_what_to_install():
    code = "import sys; sys.modules['scipy'] = None; from microfuge.cli.main import main; main()"
    result = command("plan", "admit", "x.toml", program=[sys.executable, "-c", code])
    assert (
        result.stderr == "microfuge: this needs the extra `plan`: pip install 'microfuge[plan]'\n"
    )


def test_the_62_public_tenants_fit_on_11_servers():
    result = command(
        "plan", "place", public_data("tenants-62/tenants.toml"), "--json", "--tries", 150
    )
    answer = json.loads(result.stdout)
    placed = [each for server in answer["servers"] for each in server["tenants"].values()]
    assert len(answer["servers"]) <= 11 and len(placed) == 62
    assert all(each["bound_seconds"] <= each["slo_seconds"] for each in placed)


@pytest.mark.slow
def test_a_long_name_leaves_every_column_of_the_report_in_view(run, tmp_path):
    run(SERVER + tenant("W" * 64) + tenant("M" * 64, "1us"), "admit", "--html", tmp_path / "r.html")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=QUIET.split()
        )
        page = browser.new_page()
        page.set_content((tmp_path / "r.html").read_text())
        hidden = "sections => sections.map(each => each.scrollWidth - each.clientWidth)"
        assert page.eval_on_selector_all("section", hidden) == [0, 0]
