import json
import subprocess

from tests.support.processes import MICROFUGE


def test_every_case_is_measured_beside_its_peer(tmp_path):
    flags = ["--seconds", "0.01", "--repeats", "2", "--json", tmp_path / "run.json"]
    subprocess.run([*MICROFUGE, "bench", "scenario", "clients", *flags], check=True)
    run = json.loads((tmp_path / "run.json").read_text())
    for case, peer in (("async get, 1 caller", "aiomcache"), ("sync get", "pymemcache")):
        assert len(run[case]["calls_per_second"][peer]) == 2
        assert list(run[case]["ratios"]) == [peer]
    beside_emcache = "emcache with autobatching" in run["async get, 64 callers"]["ratios"]
    assert beside_emcache != any("pip install emcache" in line for line in run["warnings"])
