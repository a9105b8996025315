"""Pins processes to cores, and reads what they use."""

import ctypes
import os
import resource
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from microfuge.core.errors import MicroFugeError, SettingsError


def require_linux() -> None:
    if sys.platform != "linux":
        raise SettingsError("this scenario needs Linux, for epoll and /proc")


def two_cores() -> tuple[int, int]:
    require_linux()
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        raise SettingsError("this scenario needs two cores: the server's and the generator's")
    return cores[0], cores[1]


def require_open_files(wanted: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard < wanted:
        raise SettingsError(f"this needs {wanted:,} open files, and `ulimit -Hn` is {hard:,}")
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


def pin(pid: int, core: int) -> None:
    for thread in Path(f"/proc/{pid}/task").iterdir():
        os.sched_setaffinity(int(thread.name), {core})


@contextmanager
def running_on(core: int) -> Iterator[None]:
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {core})
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def cpu_seconds(pid: int) -> float:
    """Of all its threads, in user and kernel. /proc has the same, but in steps of 10 ms."""
    clock = ctypes.c_int()
    if ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)):
        raise MicroFugeError("the server has stopped")
    return time.clock_gettime(clock.value)


def resident_mb(pid: int, *, peak: bool = False) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    if not (after := status.partition("VmHWM:" if peak else "VmRSS:")[2]):
        raise MicroFugeError("the server's resident memory is not in /proc")
    return int(after.split()[0]) / 1024
