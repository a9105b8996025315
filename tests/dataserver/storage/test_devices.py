import json

import pytest

from microfuge.core.errors import SettingsError
from microfuge.core.profile import DEFAULT_PROFILE
from microfuge.core.profile_file import profile_text
from microfuge.dataserver.storage.devices import DeviceTiming, choose_device

GOOD = json.loads(profile_text(DEFAULT_PROFILE))


def test_a_model_gives_its_slots_over_its_mean_time(tmp_path):
    device = choose_device(tmp_path, "model:4x4ms")
    ends_at = max(device.slots.book(device.profile.vops(True, 100), 0) for _ in range(2000))
    assert ends_at == pytest.approx(2, rel=0.03)


def test_an_idle_emulated_device_is_not_busy():
    slots = DeviceTiming(1, capacity=1)
    seconds = slots.book(1, now=10) - 10
    assert slots.busy_seconds(10.25) == pytest.approx(0.25)
    assert slots.busy_seconds(100) == pytest.approx(seconds)


def test_a_folders_own_profile_replaces_the_default(tmp_path):
    assert "default profile" in choose_device(tmp_path, None).description
    (path := tmp_path / "profile.json").write_text(json.dumps(GOOD | {"floor": 5}))
    for spec, emulated in [(None, False), (str(path), False), (f"model:{path}", True)]:
        device = choose_device(tmp_path, spec)
        assert (device.profile.floor, bool(device.slots)) == (5, emulated)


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
