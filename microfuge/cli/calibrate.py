import itertools
from pathlib import Path

import click

from microfuge.core.errors import SettingsError
from microfuge.core.profile import Profile
from microfuge.core.profile_file import profile_text
from microfuge.core.units import format_size, number, parse_size
from microfuge.dataserver.storage import calibration
from microfuge.dataserver.storage.emulation.emulator import Emulator
from microfuge.dataserver.storage.emulation.models import SSD, SsdModel, parse_ssd
from microfuge.dataserver.storage.folder import PROFILE, write_durably
from microfuge.report.model import Table
from microfuge.report.terminal import open_console, rich_table, showing_progress


def _size(text: str) -> int:
    if (size := parse_size(text)) < calibration.FILL_BYTES:
        raise ValueError(f"{text!r} is less than {format_size(calibration.FILL_BYTES)}")
    return size


@click.command(context_settings={"show_default": True})
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path, file_okay=False))
@click.option("--size", type=_size, default="1GB", metavar="SIZE", help="Of the test file.")
@click.option("--seconds", type=number(0.001, 3600), default="60", metavar="N", help="In all.")
@click.option("--device", metavar="MODEL", help=f"Measure this emulated SSD instead: {SSD}.")
def calibrate(folder: Path, size: int, seconds: float, device: str | None) -> None:
    """Measure the disk under DIR, and write DIR/profile.json."""
    model = None if device is None else parse_ssd(device)
    if device is not None and model is None:
        raise SettingsError(f"--device takes {SSD}, with any options; leave it out for a disk")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        profile = _measure(folder, size, seconds / (calibration.STEPS - 1), model)
        write_durably(folder / PROFILE, profile_text(profile))
    except OSError as error:
        raise SettingsError(f"{folder}: {error.strerror}") from None
    rows = [
        [format_size(each), f"{profile.read[each]:,.0f}", f"{profile.write[each]:,.0f}"]
        for each in calibration.SIZES
    ]
    open_console().print(rich_table(Table("", ["size", "reads a second", "writes a second"], rows)))
    click.echo(
        f"\nAt best {profile.capacity:,.0f} VOPs a second, and {profile.floor:,.0f} under the worst"
        f" mix.\nWrote {folder / PROFILE}, which a dataserver on that folder reads when it starts."
    )


def _measure(folder: Path, size_bytes: int, seconds: float, model: SsdModel | None) -> Profile:
    steps = itertools.count()
    with showing_progress() as show:

        def begin_step(step: str) -> None:
            show(step, next(steps) / calibration.STEPS)

        if model:
            return calibration.calibrate_emulated(Emulator(model), begin_step)
        return calibration.calibrate(folder, size_bytes, seconds, begin_step)
