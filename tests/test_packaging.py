import contextlib
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from pymemcache.client.base import Client

from tests.support.processes import microfuge

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_a_wheel_built_from_the_sdist_serves_outside_the_checkout(tmp_path):
    junk = shutil.ignore_patterns(".*", "build", "dist", "*.so", "*.egg-info", "__pycache__")
    source = shutil.copytree(ROOT, tmp_path / "source", symlinks=True, ignore=junk)
    command = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, source]
    quickly = os.environ | {"CFLAGS": "-O0"}
    built = subprocess.run(command, capture_output=True, text=True, env=quickly)
    assert built.returncode == 0, built.stdout + built.stderr

    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    assert [path.name for path in site.iterdir() if "dist-info" not in path.name] == ["microfuge"]

    # -S keeps the editable install out of sight; the dependencies come from PYTHONPATH.
    libraries = [entry for entry in sys.path if entry.endswith("site-packages")]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(site), *libraries])}
    program = [sys.executable, "-S", "-m", "microfuge"]
    with (
        microfuge(
            "serve", "--admin", "127.0.0.1:0", program=program, cwd=tmp_path, env=environment
        ) as server,
        contextlib.closing(Client(server.address)) as client,
    ):
        client.set("k", b"v")
        client.flush_all()
        assert client.get("k") == b"v"
