import pytest

from microfuge.core.errors import SettingsError
from microfuge.dataserver.storage.calibration import calibrate_emulated
from microfuge.dataserver.storage.emulation.channels import Channels
from microfuge.dataserver.storage.emulation.emulator import Emulator
from microfuge.dataserver.storage.emulation.models import SsdModel, parse_ssd

KB = 1024
# Each channel moves a page in 1 ms when it reads, and in 2 ms when it writes.
SSD = SsdModel(2, 0.01, 0.03, 8000 * KB, 4000 * KB, interference=0.5)


@pytest.mark.parametrize(
    ("write", "size_bytes", "milliseconds"),
    [
        (False, 0, [10]),
        (False, 1, [11]),
        (True, 4 * KB + 1, [34]),
        (False, 128 * KB, [42]),
        (False, 257 * KB, [42, 42, 11]),
    ],
)
def test_an_ssd_takes_an_overhead_for_each_command_and_moves_whole_pages(
    write, size_bytes, milliseconds
):
    assert [1000 * each for each in SSD.commands(write, size_bytes)] == pytest.approx(milliseconds)


def test_an_idle_device_is_not_busy():
    channels = Channels(1)
    seconds = channels.book(False, 1, now=10) - 10
    assert channels.busy_seconds(10.25) == pytest.approx(0.25)
    assert channels.busy_seconds(100) == pytest.approx(seconds)


def test_interference_keeps_a_device_busy_and_serves_nobody():
    channels = Channels(1, interference=0.5)
    ends_at = max(channels.book(write, 1, 0) for write in [True, False] * 50)
    assert ends_at == pytest.approx(1.5 * channels.served_seconds)
    assert channels.busy_seconds(1000) == pytest.approx(ends_at)


def test_calibration_finds_an_ssds_rates_and_what_mixing_costs():
    profile = calibrate_emulated(Emulator(SSD), lambda _: None)
    assert profile.read[4 * KB] == pytest.approx(2 / 0.011, rel=0.02)
    assert profile.write[256 * KB] == pytest.approx(1 / 0.094, rel=0.02)
    assert 1 / 1.5 < profile.floor / profile.capacity < 1 / 1.2


def test_options_replace_the_defaults():
    model = parse_ssd("model:ssd, channels=8,read_overhead = 1ms,write_bandwidth=1MB")
    assert model == SsdModel(channels=8, read_overhead=0.001, write_bandwidth=1 << 20)
    assert parse_ssd("model:ssd.json") is None


@pytest.mark.parametrize(
    ("option", "reason"),
    [
        ("speed=1", "no option 'speed'; it has channels"),
        ("channels=0", "from 1 to 32"),
        ("channels=1.5", "whole number"),
        ("read_overhead=5", "needs a unit"),
        ("write_bandwidth", "not a size"),
        ("interference=nan", "not a number"),
    ],
)
def test_a_bad_option_is_refused_with_the_cause(option, reason):
    with pytest.raises(SettingsError, match=reason):
        parse_ssd(f"model:ssd,{option}")
