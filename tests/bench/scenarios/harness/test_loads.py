import pytest

from microfuge.bench.scenarios.harness.loads import (
    KNEE_TRIES,
    find_knee,
    full_rate,
    nearest_to_band,
)
from microfuge.bench.simulator.store import StoreModel
from microfuge.bench.workloads import Workload


def test_load_one_is_where_lrus_misses_fill_the_store():
    assert full_rate(Workload(records=3000), StoreModel()) == pytest.approx(500 / (2 / 3), rel=0.02)


@pytest.mark.parametrize("knee", [0.8, 0.91, 0.97, 1, 1.04, 1.2])
async def test_the_search_finds_a_steep_knee(knee):
    async def missed_at(load):
        return min(max(0.2 + 3 * (load - knee), 0.01), 0.5)

    tries = await find_knee(missed_at)
    assert 0.15 <= tries[nearest_to_band(tries)] <= 0.25


async def test_the_search_ends_and_never_repeats_a_load_where_there_is_no_knee():
    asked = []

    async def missed_at(load):
        asked.append(load)
        return 0.5 if load > 0.98 else 0.01

    await find_knee(missed_at)
    assert len(set(asked)) == len(asked) == KNEE_TRIES
