import json
import os

import pytest

from tests.bench.support import command
from tests.support import processes

SETTINGS = """
[tenants.shop]
token = "shop-s3cret"
[tenants.blog]
token = "blog-s3cret"
[tenants.open]
listen = "127.0.0.1:{port}"
"""


@pytest.fixture(scope="module")
def addresses(tmp_path_factory):
    path, port = tmp_path_factory.mktemp("tenants") / "settings.toml", processes.free_port()
    path.write_text(SETTINGS.format(port=port))
    with processes.microfuge("cache", "--config", path) as server:
        yield {"locked": f"127.0.0.1:{server.port}", "open": f"127.0.0.1:{port}"}


def bench(verb, address, *flags):
    size = "-Pc", "-precordcount=5", "-poperationcount=10", "--connections=2"
    result = command(
        "bench", verb, address, *size, *flags, env=os.environ | {"BLOG": "blog-s3cret"}
    )
    assert "s3cret" not in result.stdout + result.stderr
    return result


def test_a_token_chooses_the_keyspace_and_is_in_no_report(addresses, tmp_path):
    assert bench("load", addresses["locked"], "-ptenant.a.token=shop-s3cret").returncode == 0
    saved = "--json", tmp_path / "r.json", "--html", tmp_path / "r.html"
    for login, absent in (("token=shop-s3cret", 0), ("tenant.a.token_env=BLOG", 10)):
        bench("run", addresses["locked"], "-ptenant.a.share=1", "-p", login, *saved)
        assert json.loads((tmp_path / "r.json").read_text())["not_found"] == absent
        assert not any("s3cret" in path.read_text() for path in tmp_path.iterdir())


@pytest.mark.parametrize(
    ("owner", "flags", "message"),
    [
        ("locked", [], "asks for a token"),
        ("locked", ["-ptoken=wrong-s3cret"], "refused the token"),
        ("locked", ["-ptoken_env=shop-s3cret"], "is not set"),
        ("locked", ["-ptoken_env=BLOG", "-ptoken=shop-s3cret"], "not both"),
        ("open", ["-ptoken=shop-s3cret"], "does not ask for a token"),
    ],
)
def test_a_failed_login_is_one_line(addresses, owner, flags, message):
    [line] = bench("run", addresses[owner], *flags).stderr.splitlines()
    assert message in line
