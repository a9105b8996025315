import pytest

from microfuge.bench.scenarios.cluster.scale import PARTS, Scale
from microfuge.bench.simulator.cluster_studies import Size


@pytest.mark.slow
async def test_stand_ins_get_shares_and_one_that_dies_is_dropped():
    data = (await Scale(Size(120, 5, 16), seconds=3).run()).data
    assert len(data["parts"]) == PARTS
    assert all(part["etcd_megabytes"] > 0 < part["median_round_seconds"] for part in data["parts"])
    assert data["failover_seconds"] > 2, "its lease had to run out"
