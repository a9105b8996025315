import time

import pytest

from microfuge.bench.load import timers


@pytest.mark.parametrize("timerfd", [True, False])
async def test_a_sleeper_never_wakes_early(monkeypatch, timerfd):
    if not timerfd:
        monkeypatch.setattr(timers, "_libc", None)
    clock = timers.Clock()
    with clock:
        for wait in (-1, 0, 0.0001, 0.0013):
            at = time.monotonic() + wait
            await clock.sleep_until(at)
            assert time.monotonic() >= at
