import pytest

from microfuge.pipeline import store_timer


@pytest.mark.parametrize(
    ("measured", "lost", "expected"),
    [
        (0.5, 0, 0.5),
        (0.5, 0.6, 0.008),  # it may have taken its usual time
        (0.5, 0.1, 0.4),  # it was slow, whatever the loop did
        (0.002, 0.1, 0.002),
    ],
)
def test_a_call_takes_its_usual_time_as_far_as_the_loop_may_be_to_blame(
    monkeypatch, measured, lost, expected
):
    monkeypatch.setattr(store_timer.time, "monotonic", lambda: 10.0)
    answers = iter([0, lost])
    timer = store_timer.StoreTimer(lambda now: next(answers))
    timer.seconds("a", 10 - 0.008)
    assert timer.seconds("a", 10 - measured) == pytest.approx(expected)
