"""The short fault run. `make faults` is the long one."""

import pytest

from tests.dataserver.cluster.faults.history import OK
from tests.dataserver.cluster.faults.run import Run


@pytest.mark.timeout(300)
async def test_no_fault_loses_a_write_or_gives_a_stale_read(tmp_path):
    faults = ["cut-migration", "freeze", "etcd-restart", "cut-link", "controller-failover"]
    found = await Run(tmp_path, seed=1).through(faults)
    assert [*map(str, found.violations), *found.troubles] == []
    assert found.calls["write", OK] > 300


async def test_a_node_that_reads_without_its_lease_is_caught(tmp_path):
    found = await Run(tmp_path, seed=1, bug="blind-trust").through(["revoke-lease"])
    assert found.violations
    assert not found.troubles
    assert {violation.call.kind for violation in found.violations} == {"get"}
