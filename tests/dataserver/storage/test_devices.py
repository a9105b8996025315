import json

import pytest

from microfuge.core.errors import SettingsError
from microfuge.core.profile import DEFAULT_PROFILE
from microfuge.core.profile_file import profile_text
from microfuge.dataserver.storage.devices import choose_device

GOOD = json.loads(profile_text(DEFAULT_PROFILE))


def test_a_model_gives_its_slots_over_its_mean_time(tmp_path):
    emulator = choose_device(tmp_path, "model:4x4ms").emulator
    assert max(emulator.book("a", True, 100, 0) for _ in range(2000)) == pytest.approx(2, rel=0.03)


def test_an_emulated_ssd_tells_the_server_nothing(tmp_path):
    device = choose_device(tmp_path, "model:ssd,channels=1")
    assert device.profile is DEFAULT_PROFILE
    assert f"calibrate {tmp_path} --device model:ssd,channels=1" in device.description


def test_a_folders_own_profile_replaces_the_default(tmp_path):
    assert "default profile" in choose_device(tmp_path, None).description
    (path := tmp_path / "profile.json").write_text(json.dumps(GOOD | {"floor": 5}))
    specs = {None: False, str(path): False, f"model:{path}": True, "model:ssd": True}
    for spec, emulated in specs.items():
        device = choose_device(tmp_path, spec)
        assert (device.profile.floor, bool(device.emulator)) == (5, emulated)


@pytest.mark.parametrize(
    "spec", ["model:", "model:4x4", "model:0x4ms", "model:4x0ms", "absent", ""]
)
def test_a_bad_device_is_refused(tmp_path, spec):
    with pytest.raises(SettingsError):
        choose_device(tmp_path, spec)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"version": 2, "read": 0}, "version 2"),
        ({"read": {}}, "read"),
        ({"write": {"1024": 0}}, "write: 1024"),
        ({"floor": float("nan")}, "floor"),
        ({"floor": 1e6}, "floor is above"),
        ({"depth": 0}, "depth"),
    ],
)
def test_a_bad_profile_is_refused_with_the_cause(tmp_path, change, reason):
    (tmp_path / "profile.json").write_text(json.dumps(GOOD | change))
    with pytest.raises(SettingsError, match=reason):
        choose_device(tmp_path, None)
