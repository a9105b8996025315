import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from microfuge.core.profile import DEFAULT_PROFILE
from microfuge.core.profile_file import profile_text
from microfuge.core.traces import TraceOptions
from microfuge.scheduler.planning.curves import MAX_BUCKETS, TOLERANCE, curve_of
from microfuge.scheduler.planning.plan_file import ServerEntry, load_plan_file
from microfuge.scheduler.planning.planner import load_of
from microfuge.scheduler.planning.trace import Trace, read_arrivals
from microfuge.scheduler.planning.work import Stage, load_server
from tests.scheduler.planning.support import bursty, server
from tests.support.public_data import public_data


def algorithm_2_1(times, work, rate):
    level = most = before = 0
    for now, tokens in zip(times, work, strict=True):
        level = max(level - rate * (now - before), 0) + tokens
        most, before = max(most, level), now
    return most


@given(
    st.lists(
        st.tuples(st.sampled_from([0, 0.001, 0.02, 0.3, 5]), st.floats(1e-4, 0.2)), max_size=60
    )
)
def test_a_curve_is_the_thesis_s_at_every_rate_and_never_below(requests):
    gaps, work = np.array([(0, 0.01), *requests, (1, 0.01)]).T
    times = np.cumsum(gaps)
    curve = curve_of(times, work)
    assert curve.mean_rate == pytest.approx(work.sum() / times[-1])
    for rate in np.geomspace(curve.mean_rate, curve.rates[-1], 15):
        true = algorithm_2_1(times, work, rate)
        assert true - 1e-9 <= curve.burst_at(rate) <= true * (1 + TOLERANCE) + 1e-9


@pytest.mark.parametrize("number", [0, 5, 20, 34, 60])
def test_curves_match_the_original_tool_s(number):
    folder = public_data("tenants-62")
    device = load_server(load_plan_file(folder / "tenants.toml").server, folder)
    load = load_of(
        read_arrivals(folder / f"traces/trace{number:04}.txt.xz", TraceOptions(), print), device
    )
    names = {"networkIn": 125e6, "storageSSD": 1, "networkOut": 125e6}
    for (name, unit), curve in zip(names.items(), load.curves.values(), strict=True):
        path = folder / f"arrivalCurves/arrivalCurvetrace{number:04}.txt{name}.txt"
        x, y, rates = np.loadtxt(path, delimiter=",").T
        lasting = rates / unit >= curve.mean_rate
        ours = [curve.burst_at(rate / unit) for rate in rates[lasting]]
        assert len(ours) > 2
        assert ours == pytest.approx(((y - rates * x) / unit)[lasting], rel=TOLERANCE)


def test_a_tenant_s_buckets_let_its_trace_through():
    trace = bursty(1, bursts=300)
    buckets = load_of(trace, server()).limits[Stage.STORAGE]
    assert 2 < len(buckets) <= MAX_BUCKETS
    for rate, burst in buckets:
        assert burst == pytest.approx(algorithm_2_1(trace.times, trace.sizes / 1e6, rate), rel=0.01)
        assert burst >= algorithm_2_1(trace.times, trace.sizes / 1e6, rate) - 1e-9


def test_a_margin_scales_rates_and_bursts_alike():
    plain, wider = (load_of(bursty(1), server(), m).curves[Stage.STORAGE] for m in (0, 0.1))
    assert wider.mean_rate == pytest.approx(1.1 * plain.mean_rate)
    assert wider.burst_at(0.22) == pytest.approx(1.1 * plain.burst_at(0.2), rel=2 * TOLERANCE)


THREE = Trace(np.arange(3.0), np.array([False, True, False]), np.full(3, 4096.0), None)


def test_work_comes_from_a_calibrated_profile(tmp_path):
    (tmp_path / "p.json").write_text(profile_text(DEFAULT_PROFILE))
    device = load_server(ServerEntry(profile="p.json", network="8Mbit"), tmp_path)
    work = device.work(THREE)
    assert device.concurrency == DEFAULT_PROFILE.depth
    assert work[Stage.STORAGE][:2] * 18_000 == pytest.approx([37500 / 30000, 37500 / 10500])
    assert work[Stage.NETWORK_IN][:2] * 1e6 == pytest.approx([302.4, 4705.6])
    assert work[Stage.NETWORK_OUT][:2] * 1e6 == pytest.approx([4705.6, 302.4])


@pytest.mark.parametrize(("concurrency", "share"), [(1, 1 / 32), (8, 1 / 4), (32, 1), (64, 1)])
def test_fewer_slots_than_the_profile_s_depth_get_less_of_its_floor(tmp_path, concurrency, share):
    (tmp_path / "p.json").write_text(profile_text(DEFAULT_PROFILE))
    device = load_server(ServerEntry(profile="p.json", concurrency=concurrency), tmp_path)
    assert device.work(THREE)[Stage.STORAGE][0] * 18_000 * share == pytest.approx(37500 / 30000)


def test_work_comes_from_service_times_and_a_missing_one_is_its_kind_s_mean(tmp_path):
    store = load_server(ServerEntry(concurrency=4), tmp_path)
    work = store.work(THREE._replace(services=np.array([0.004, 0.02, -1])))
    assert {stage: each.tolist() for stage, each in work.items()} == {
        Stage.STORAGE: [0.001, 0.005, 0.001]
    }
