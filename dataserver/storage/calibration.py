"""Measures a device as Libra does: random direct IO by size, and then reads against writes."""

import contextlib
import errno
import heapq
import itertools
import mmap
import os
import shutil
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from random import Random
from typing import NamedTuple

from microfuge.core.errors import SettingsError
from microfuge.core.profile import LARGE_IO_BYTES, Profile
from microfuge.core.units import format_size
from microfuge.dataserver.storage.emulation.emulator import Emulator

DEPTH = 32
SIZES = [4096 << power for power in range(7)]
"""From a page, the least that the kernel reads or writes for LevelDB, to a large IO."""
MIXED_SIZES = [4096, 32 * 1024, LARGE_IO_BYTES]
FILL_BYTES = 1 << 20
SIMULATED_IOS = 4000
"""Of each load on an emulated device, which finds its rate to about half a percent."""


class IoPattern(NamedTuple):
    write: bool
    size_bytes: int

    def __str__(self) -> str:
        return f"{format_size(self.size_bytes)} {'writes' if self.write else 'reads'}"


PURE = [IoPattern(write, size) for write in (False, True) for size in SIZES]
MIXED = [
    (IoPattern(False, r), IoPattern(True, w)) for r, w in itertools.product(MIXED_SIZES, repeat=2)
]
STEPS = 1 + len(PURE) + len(MIXED)


def calibrate(
    folder: Path, file_bytes: int, seconds: float, begin_step: Callable[[str], object]
) -> Profile:
    """Run each load for `seconds`, on a nameless file of `file_bytes` in `folder`."""
    try:
        begin_step("filling a test file")
        with _test_file(folder, file_bytes) as descriptor:
            return _profile(partial(_rates, descriptor, file_bytes, seconds=seconds), begin_step)
    except OSError as error:
        if error.errno == errno.EINVAL:
            raise SettingsError(f"the file system of {folder} does not take direct IO") from None
        raise SettingsError(f"cannot measure {folder}: {error.strerror}") from None


def calibrate_emulated(emulator: Emulator, begin_step: Callable[[str], object]) -> Profile:
    """Run the same loads in simulated time. All that they see is when each IO ends."""
    return _profile(_SimulatedLoads(emulator).rates, begin_step)


def _profile(
    rates_of: Callable[[Sequence[IoPattern]], list[float]], begin_step: Callable[[str], object]
) -> Profile:
    def measure(*loads: IoPattern) -> list[float]:
        begin_step(" with ".join(map(str, loads)))
        return rates_of(loads)

    rates = _smoothed({load: measure(load)[0] for load in PURE})
    mixed = [list(zip(loads, measure(*loads), strict=True)) for loads in MIXED]
    read, write = ({size: rates[IoPattern(kind, size)] for size in SIZES} for kind in (False, True))
    worst = min(1, *(sum(rate / rates[load] for load, rate in mix) for mix in mixed))
    return Profile(read, write, round(worst * max(rates.values()), 2), DEPTH)


def _smoothed(rates: dict[IoPattern, float]) -> dict[IoPattern, float]:
    """An IO that seemed slower than a larger one of its kind met noise."""
    return {
        load: max(rates[IoPattern(load.write, size)] for size in SIZES if size >= load.size_bytes)
        for load in rates
    }


@contextlib.contextmanager
def _test_file(folder: Path, file_bytes: int) -> Iterator[int]:
    if not hasattr(os, "O_DIRECT"):
        raise SettingsError("calibration needs Linux's direct IO")
    if shutil.disk_usage(folder).free < 2 * file_bytes:
        raise SettingsError(f"{folder} needs {format_size(2 * file_bytes)} free; lower --size")
    with tempfile.NamedTemporaryFile(dir=folder) as named:
        # Synced, because every write that the server acknowledges is.
        descriptor = os.open(named.name, os.O_RDWR | os.O_DIRECT | os.O_DSYNC)
    try:
        with _aligned(FILL_BYTES) as block:
            for offset in range(0, file_bytes, FILL_BYTES):
                os.pwrite(descriptor, block, offset)
        yield descriptor
    finally:
        os.close(descriptor)


def _aligned(size_bytes: int) -> mmap.mmap:
    block = mmap.mmap(-1, size_bytes)
    block.write(os.urandom(size_bytes))  # Some devices compress.
    return block


def _rates(
    descriptor: int, file_bytes: int, loads: Sequence[IoPattern], seconds: float
) -> list[float]:
    """Return each load's IOs a second, with the depth divided among them."""
    start = threading.Barrier(DEPTH)

    def work(number: int) -> float:
        write, size_bytes = loads[number % len(loads)]
        transfer, random, count = os.pwritev if write else os.preadv, Random(), 0
        with _aligned(size_bytes) as block:
            start.wait()
            started_at = time.monotonic()
            while (elapsed := time.monotonic() - started_at) < seconds or not count:
                offset = int(random.random() * (file_bytes // size_bytes)) * size_bytes
                transfer(descriptor, [block], offset)
                count += 1
        return count / elapsed

    with ThreadPoolExecutor(DEPTH) as pool:
        rates = list(pool.map(work, range(DEPTH)))
    return [round(sum(rates[number :: len(loads)]), 2) for number in range(len(loads))]


class _SimulatedLoads:
    """As `_rates`: each of `DEPTH` workers starts an IO as its last one ends."""

    def __init__(self, emulator: Emulator) -> None:
        self._emulator = emulator
        self._now = 0.0

    def rates(self, loads: Sequence[IoPattern]) -> list[float]:
        started_at, counts = self._now, [0] * len(loads)
        workers = [(started_at, number) for number in range(DEPTH)]
        for _ in range(SIMULATED_IOS):
            now, number = workers[0]
            counts[number % len(loads)] += 1
            ends_at = self._emulator.book("calibration", *loads[number % len(loads)], now)
            heapq.heapreplace(workers, (ends_at, number))
        self._now, _ = max(workers)
        return [round(count / (self._now - started_at), 2) for count in counts]
