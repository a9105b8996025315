"""The sync clients under gevent and eventlet, which patch a whole process."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("when", ["import", "use", "never"])
@pytest.mark.parametrize("library", ["gevent", "eventlet"])
def test_the_clients_work_whenever_python_is_patched(stock, library, when):
    program = Path(__file__).with_name("green_program.py")
    command = [sys.executable, program, library, when, str(stock.port)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert result.returncode == 0, result.stderr
