"""The emulated SSD of Libra's experiments, and the profiles that a server is given for it."""

import asyncio
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

from microfuge.bench.scenarios.harness.processes import MICROFUGE
from microfuge.core.errors import MicroFugeError
from microfuge.core.settings.dataserver import WRITE_BUFFER_BYTES
from microfuge.core.units import format_size
from microfuge.dataserver.storage.emulation.models import SSD
from microfuge.dataserver.storage.folder import PROFILE

FASTER_SSD = f"{SSD},write_overhead=300us,write_bandwidth=128MB"
"""Writes twice as fast, as a new drive may. The wrong profile is measured on this one."""
SCALE = 16
"""Write buffers and data are this much smaller, so compaction is steady this much sooner."""
WRITE_BUFFER = format_size(WRITE_BUFFER_BYTES // SCALE)
DESCRIPTION = (
    f"The emulated device is {SSD}, which the server knows only by microfuge calibrate, and write"
    f" buffers are {WRITE_BUFFER}. The wrong profile is that of an SSD that writes twice as fast."
)

MEMORY = Path("/dev/shm")
LEAST_MEMORY_BYTES = 512 << 20


def folder_for_data(otherwise: Path) -> Path:
    """In memory if there is room, so that the real disk's syncs do not set the pace."""
    has_room = MEMORY.is_dir() and shutil.disk_usage(MEMORY).free > LEAST_MEMORY_BYTES
    return MEMORY if has_room else otherwise


async def calibrate_into(folder: Path, device: str) -> None:
    """Make a data folder, with the profile that `microfuge calibrate` finds for this device."""
    folder.mkdir()
    (folder / PROFILE).write_text(await asyncio.to_thread(_calibrated, device))


@functools.cache
def _calibrated(device: str) -> str:
    with tempfile.TemporaryDirectory(prefix="mfbench-") as folder:
        command = [*MICROFUGE, "calibrate", folder, "--device", device]
        result = subprocess.run(command, capture_output=True, text=True, check=False)
        if result.returncode:
            raise MicroFugeError(f"calibration failed: {result.stderr.strip()}")
        return (Path(folder) / PROFILE).read_text()
